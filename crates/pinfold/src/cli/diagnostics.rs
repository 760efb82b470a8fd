//! `--verbose` and `PINFOLD_LOG`, which show Pinfold's steps on standard error.

use pinfold::Result;
use pinfold_log::{LogFilter, Uptime, WarningsOnly, text_subscriber};
use tracing::subscriber::set_global_default;

use super::output;

/// Settles the filter for this process, which its supervisors and its server use too.
pub(super) fn choose_filter(verbose: bool) -> Result<&'static LogFilter> {
    let mut filter = LogFilter::from_environment()?;
    if verbose {
        filter = filter.verbose();
    }
    Ok(filter.make_current())
}

pub(super) fn show_on_stderr(filter: &LogFilter) {
    let installed = if *filter == LogFilter::default() {
        set_global_default(WarningsOnly(output::warning))
    } else {
        set_global_default(text_subscriber(filter.clone(), Uptime::default(), output::stderr_line))
    };
    installed.expect("nothing installs a subscriber before the command line does");
}
