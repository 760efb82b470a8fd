//! `pinfold dvm`, which sells this machine's sandboxes on Nostr.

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
        /// The image for customers that are not Pinfolds, and so cannot name one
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
        let pinfold = Pinfold::open_default()?;
        let seller = Seller::open(pinfold.engine(), &provider, &agent, image.parse()?)?;
        let stop = Control::default();
        signals::forward(stop.clone());
        output::data(&json!({"seller": seller.public_key()}).to_string())?;
        seller.serve(&stop, &print_sale);
        Ok(0)
    }
}

fn print_sale(Sale { request, millisats, outcome }: Sale) {
    let (job, status, error) = match outcome {
        Ok(outcome) => (Some(outcome.id), Some(outcome.status), outcome.error),
        Err(error) => (None, None, Some(error)),
    };
    let line = json!({"request": request, "millisats": millisats, "job": job, "status": status, "error": error});
    // A seller keeps selling even if nobody reads its output any more.
    let _ = output::data(&line.to_string());
}
