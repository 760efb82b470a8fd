//! `pinfold dvm`

use clap::Subcommand;
use pinfold::{Control, Pinfold, Result};
use pinfold_providers::{Sale, Seller};
use serde_json::json;

use super::{output, prepare_process, signals};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum Dvm {
    /// Sell this machine's sandboxes on Nostr, and print a line of JSON for each sale
    Serve {
        /// Every customer acts as this agent, which must have a policy
        #[arg(long, value_name = "NAME")]
        agent: String,
        /// For customers who are no Pinfold, and so cannot name one
        #[arg(long, value_name = "REF", default_value = "host")]
        image: String,
        /// The table under [providers] that has the relays and names the wallet
        #[arg(long, value_name = "ID", default_value = "dvm")]
        provider: String,
    },
}

impl Dvm {
    pub(super) fn execute(self) -> Result<u8> {
        let Self::Serve { agent, image, provider } = self;
        prepare_process();
        let (pinfold, stop) = (Pinfold::open_default()?, Control::default());
        let seller = Seller::open(pinfold.engine(), &provider, &agent, image.parse()?)?;
        signals::forward(stop.clone());
        output::data(&json!({"seller": seller.public_key()}).to_string())?;
        seller.serve(&stop, &|Sale { request, millisats, outcome }| {
            let (job, status) = outcome.as_ref().ok().map(|own| (own.id.clone(), own.status)).unzip();
            let error = outcome.map_or_else(Some, |own| own.error);
            let line = json!({"request": request, "millisats": millisats, "job": job, "status": status, "error": error});
            let _ = output::data(&line.to_string());
        });
        Ok(0)
    }
}
