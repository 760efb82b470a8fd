// Uploads a script, follows its output, and tries a change in a fork.

use std::io::{self, Write};
use std::time::Duration;

use pinfold::{Exec, Job, Output, Pinfold, Until, Writing};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    pinfold::init();
    let pinfold = Pinfold::open_default()?;
    let session = pinfold.start_session(&Job::default())?;

    let script = "for n in 1 2 3; do echo round $n | tee -a notes; done";
    session.files()?.write("work.sh".as_ref(), Writing::default(), &mut script.as_bytes())?;
    let command = session.start(&Exec::new(["sh", "work.sh"]))?;
    let mut output = session.output(&command.id, 0, Until::Ended)?;
    loop {
        match output.next(Duration::from_secs(1))? {
            Some(Output::Data { bytes, .. }) => io::stdout().write_all(&bytes)?,
            Some(Output::Gap { .. }) => return Err("some output was lost".into()),
            Some(Output::End(_)) => break,
            None => {}
        }
    }

    let fork = pinfold.fork(&*session)?;
    fork.run(&Exec::shell("echo an experiment >>notes"))?;
    for (name, session) in [("session", session), ("fork", fork)] {
        let lines = session.run(&Exec::shell("wc -l <notes"))?.stdout;
        write!(io::stdout(), "lines in the {name}: {lines}")?;
        session.remove()?;
    }
    Ok(())
}
