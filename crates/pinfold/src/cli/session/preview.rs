//! `pinfold session preview`, which gives out and revokes the server's links to a session's ports.

use clap::Args;
use pinfold::Result;
use pinfold_server::{Preview, PreviewOrigin, Previews};

use super::{find, open_unswept, output};

#[derive(Args)]
pub(in crate::cli) struct PreviewCommand {
    id: String,
    /// A port inside the session; without one, list those that have a token or are public
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// Let anyone open the port's URL without a token
    #[arg(long, requires = "port", group = "change")]
    public: bool,
    /// Make the port need a token again
    #[arg(long, requires = "port", group = "change")]
    private: bool,
    /// Revoke all of the port's tokens and make it private; the next link has a new token
    #[arg(long, requires = "port", group = "change")]
    revoke: bool,
    /// Print JSON, with the URL and the token apart
    #[arg(long, conflicts_with = "revoke")]
    json: bool,
}

impl PreviewCommand {
    pub(super) fn execute(self) -> Result<()> {
        let pinfold = open_unswept()?;
        let session = find(&pinfold, &self.id)?;
        let previews = Previews::new(pinfold.engine());
        let origin = || PreviewOrigin::of_running_server(pinfold.engine().state());
        let Some(port) = self.port else {
            let listed = previews.list(&origin()?, &*session)?;
            return output::listing(self.json, ["PORT", "ACCESS", "URL"], &listed, row);
        };
        if self.revoke {
            return previews.revoke(&*session, port);
        }
        let public = (self.public || self.private).then_some(self.public);
        let shared = previews.share(&origin()?, &*session, port, public, None)?;
        if self.json {
            return output::json(&shared);
        }
        output::data(if shared.preview.public { &shared.preview.url } else { &shared.link })
    }
}

fn row(preview: &Preview) -> [String; 3] {
    let access = if preview.public { "public" } else { "private" };
    [preview.port.to_string(), access.into(), preview.url.clone()]
}
