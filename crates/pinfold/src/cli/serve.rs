//! `pinfold serve`, which runs the HTTP server until it is signalled.

use std::path::PathBuf;

use clap::Args;
use pinfold::{Pinfold, Result};
use pinfold_server::{Options, TlsFiles};
use pinfold_state::State;
use rustix::process::Signal;

use super::platform::is_signal_ignored;

#[derive(Args)]
pub(super) struct ServeCommand {
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7420")]
    listen: String,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Allow plain HTTP off loopback, because something in front of the server does TLS
    #[arg(long, conflicts_with = "tls_cert")]
    behind_tls_proxy: bool,
}

impl ServeCommand {
    pub(super) fn execute(self) -> Result<u8> {
        super::prepare_process();
        let state = State::open(&State::default_home()?)?;
        // The server's threads borrow the engine until the process ends.
        let pinfold: &Pinfold = Box::leak(Box::new(Pinfold::open(state.home())?));
        let tls = self.tls_cert.zip(self.tls_key).map(|(chain, key)| TlsFiles { chain, key });
        // Under `nohup`, SIGHUP must stay ignored.
        let heed_hangup = !is_signal_ignored(Signal::HUP.as_raw());
        let options = Options {
            listen: self.listen,
            tls,
            behind_tls_proxy: self.behind_tls_proxy,
            heed_hangup,
        };
        pinfold_server::serve(pinfold.engine(), &state, &options, || pinfold.sweep())?;
        Ok(0)
    }
}
