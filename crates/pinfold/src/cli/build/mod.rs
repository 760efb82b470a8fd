//! `pinfold image build`, which builds a Dockerfile or a recipe in this process.

mod dockerfile_flags;
mod progress;
mod recipe;
mod secrets;
mod source;

use std::path::PathBuf;

use clap::Args;
use pinfold::{Control, Error, ImageInfo, Pinfold, Result};
use pinfold_engine::BuildObserver;
use serde::Serialize;
use signal_hook::consts::SIGPIPE;

use self::dockerfile_flags::DockerfileFlags;
use self::progress::{Progress, StepReport};
use self::source::Source;
use super::image::image_name;
use super::job_flags::each;
use super::{output, signals};

const FAILED: u8 = 1;
const AFTER_HELP: &str = "A Dockerfile's RUN steps have the internet, unless --allow or --network none narrows it. \
                          The limits are for each step, and --max-cost for all of them.";

#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub(super) struct BuildCommand {
    /// A folder with a Dockerfile; - for a Dockerfile or a tar on standard input; a recipe's file; or a name from `image catalogue`
    #[arg(value_name = "DIR|RECIPE")]
    source: PathBuf,
    /// Give the image this name, such as tools:v1
    #[arg(short, long, value_name = "NAME")]
    tag: Vec<String>,
    /// Show only warnings and errors
    #[arg(short, long)]
    quiet: bool,
    /// Print the image, each step and its signed outcome as JSON, in place of the digest
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dockerfile: DockerfileFlags,
}

/// What `--json` prints. It has either an image or an error.
#[derive(Serialize)]
struct BuildReport<'a> {
    image: Option<&'a ImageInfo>,
    error: Option<&'a Error>,
    steps: Vec<StepReport>,
}

impl BuildCommand {
    pub(super) fn execute(self, pinfold: &Pinfold) -> Result<u8> {
        let control = Control::default();
        let progress = Progress::new(&control, self.quiet, self.json);
        let observer = BuildObserver { report: &|event| progress.show(event), control: &control };
        let built = self.build(pinfold, observer);
        let (steps, has_lost_reader) = progress.finish();

        // A reader that has stalled would hold up the exit.
        if !has_lost_reader && let Err(error) = &built {
            output::error_with_lines(error);
        }
        if self.json {
            let (image, error) = (built.as_ref().ok(), built.as_ref().err());
            output::json(&BuildReport { image, error, steps })?;
        } else if let Ok(image) = &built {
            output::data(&image.digest.to_string())?;
        }
        if built.is_ok() {
            return Ok(0);
        }
        let signal = signals::cancelled_by().or(has_lost_reader.then_some(SIGPIPE));
        signals::repeat_interrupt(signal);
        Ok(signal.map_or(FAILED, |signal| 128 + signal as u8))
    }

    /// Signals are caught only once the flags' files have been read, since that may wait for a keyboard.
    fn build(&self, pinfold: &Pinfold, observer: BuildObserver) -> Result<ImageInfo> {
        let tags = each("--tag", &self.tag, image_name)?;
        match Source::choose(&self.source, self.dockerfile.file.as_deref())? {
            Source::Dockerfile(context, dockerfile) => {
                let request = self.dockerfile.request(context, dockerfile, tags)?;
                signals::forward_to_build(observer.control.clone());
                pinfold.engine().build(request, observer)
            }
            Source::Recipe => {
                self.dockerfile.check_unused(&self.source)?;
                recipe::build(pinfold, &self.source, &tags, observer)
            }
        }
    }
}
