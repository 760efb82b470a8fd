//! The results of a job's `commands`, whose text waits in a spool until the outcome is signed.

use std::path::Path;

use pinfold_model::{CommandResult, Stream};

use crate::spool::Spool;

#[derive(Default)]
pub struct CommandResults {
    /// Each without its text, and with the length of its stdout and of its stderr.
    entries: Vec<(CommandResult, [usize; 2])>,
    texts: [Spool; 2],
}

impl CommandResults {
    pub(crate) fn new(spool_folder: Option<&Path>) -> Self {
        Self { entries: Vec::new(), texts: [(); 2].map(|()| Spool::new(spool_folder)) }
    }

    /// Of all the results together.
    pub(crate) fn text_bytes(&self, stream: Stream) -> usize {
        self.texts[stream as usize].len()
    }

    pub(crate) fn push(&mut self, mut result: CommandResult) {
        let texts = [&mut result.stdout, &mut result.stderr].map(std::mem::take);
        for (spool, text) in self.texts.iter_mut().zip(&texts) {
            spool.append(text.as_bytes());
        }
        self.entries.push((result, texts.map(|text| text.len())));
    }

    pub(crate) fn into_vec(self) -> Vec<CommandResult> {
        let texts = self.texts.map(Spool::into_bytes);
        let [mut stdout, mut stderr] = [&texts[0][..], &texts[1][..]];
        let fill = |(mut result, [out_bytes, err_bytes]): (CommandResult, [usize; 2])| {
            for (rest, length, text, truncated) in [
                (&mut stdout, out_bytes, &mut result.stdout, &mut result.truncated.stdout),
                (&mut stderr, err_bytes, &mut result.stderr, &mut result.truncated.stderr),
            ] {
                let own;
                (own, *rest) = rest.split_at(length.min(rest.len()));
                *text = String::from_utf8_lossy(own).into_owned();
                *truncated |= own.len() < length;
            }
            result
        };
        self.entries.into_iter().map(fill).collect()
    }
}

impl From<Vec<CommandResult>> for CommandResults {
    fn from(list: Vec<CommandResult>) -> Self {
        let mut results = Self::default();
        list.into_iter().for_each(|result| results.push(result));
        results
    }
}
