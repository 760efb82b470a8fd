//! Decides from a request's `Host` whether it is for a preview, and for which.

use axum::extract::Request;
use axum::http::header::HOST;

use super::errors::PreviewError;
use crate::e2b::ENVD_PORT;

/// Browsers and curl resolve every name below this one to loopback, so it works with no set-up.
pub(super) const LOCALHOST: &str = "localhost";
const ID_DIGITS: usize = 32;

/// The domains below which previews are served, and how they are reached.
#[derive(Clone, Copy)]
pub(crate) struct PreviewDomains {
    /// The name in `preview_domain`. `localhost` is served as well.
    pub(crate) configured: Option<&'static str>,
    pub(crate) has_tls: bool,
    pub(crate) is_behind_proxy: bool,
}

pub(crate) enum Destination {
    /// The dashboard and the APIs.
    Server,
    /// The server's stand-in for E2B's daemon, which E2B's SDKs address as a port of the sandbox.
    Envd,
    Preview(Result<PreviewHost, PreviewError>),
}

/// One port of one session.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct PreviewTarget {
    /// Always a whole id. A name can pass to another session, which would then share the first one's origin.
    pub(super) session: String,
    pub(super) port: u16,
}

pub(crate) struct PreviewHost {
    pub(super) target: PreviewTarget,
    /// `PORT-ID.DOMAIN[:PORT]` in lower case. Every part of it has been checked.
    pub(super) authority: String,
    /// Whether the client used TLS, to this server or to a proxy in front of it.
    pub(super) is_https: bool,
    pub(super) is_on_localhost: bool,
    pub(super) is_behind_proxy: bool,
}

impl PreviewHost {
    pub(super) fn origin(&self) -> String {
        format!("{}://{}", scheme(self.is_https), self.authority)
    }
}

pub(super) fn scheme(is_https: bool) -> &'static str {
    if is_https { "https" } else { "http" }
}

impl PreviewDomains {
    /// A request can name several hosts. It reaches the server's own routes only if none of them is a preview's.
    pub(crate) fn destination<B>(&self, request: &Request<B>) -> Destination {
        let in_uri = request.uri().authority().and_then(|named| named.as_str().rsplit('@').next());
        let in_headers = request.headers().get_all(HOST).iter().map(|value| value.as_bytes());
        let mut authorities = in_uri.map(str::as_bytes).into_iter().chain(in_headers);
        // guard: preview-host-never-reaches-the-api
        let found = authorities.find_map(|text| self.classify(&String::from_utf8_lossy(text)));
        found.unwrap_or(Destination::Server)
    }

    /// `None` for a name that is not a preview's.
    fn classify(&self, authority: &str) -> Option<Destination> {
        let authority = authority.to_ascii_lowercase();
        let (name, server_port) = authority.split_once(':').unwrap_or((&authority, ""));
        let (label, domain) = name.trim_end_matches('.').split_once('.').unwrap_or((name, ""));
        let is_on_localhost = domain == LOCALHOST;
        let is_served = is_on_localhost || self.configured == Some(domain);

        // Elsewhere only a whole id counts, since the server itself may have a name such as `10-0-0-1.example.com`.
        let has_id = |label| split_label(label).is_some_and(|(_, id)| is_session_id(id));
        let parts = split_label(label).filter(|_| is_served || has_id(label));
        let Some((port, id)) = parts else {
            let is_below_a_preview = name.split('.').any(has_id);
            return is_below_a_preview.then_some(Destination::Preview(Err(PreviewError::NoDomain)));
        };
        if port == ENVD_PORT {
            return Some(Destination::Envd);
        }
        if !is_served || !server_port.bytes().all(|byte| byte.is_ascii_digit()) {
            return Some(Destination::Preview(Err(PreviewError::NoDomain)));
        }
        // Each port has one spelling, and so one origin.
        let port = port.parse().ok().filter(|_| !port.starts_with('0'));
        let host = port.filter(|_| is_session_id(id)).map(|port| PreviewHost {
            target: PreviewTarget { session: id.to_owned(), port },
            authority: authority.clone(),
            is_https: self.has_tls || !is_on_localhost,
            is_on_localhost,
            is_behind_proxy: self.is_behind_proxy,
        });
        Some(Destination::Preview(host.ok_or(PreviewError::NoSession)))
    }
}

/// Splits `DIGITS-ANYTHING`.
fn split_label(label: &str) -> Option<(&str, &str)> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    label.split_once('-').filter(|(port, _)| is_number(port))
}

fn is_session_id(text: &str) -> bool {
    text.len() == ID_DIGITS && pinfold_model::looks_like_id(text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const ID: &str = "0123456789abcdef0123456789abcdef";
    const DOMAINS: PreviewDomains =
        PreviewDomains { configured: Some("p.test"), has_tls: false, is_behind_proxy: false };

    #[test]
    fn a_host_leads_to_one_place() {
        for (host, expected) in [
            ("127.0.0.1:7420", "server"),
            ("[::1]:7420", "server"),
            ("localhost", "server"),
            ("api.p.test", "server"),
            ("10-0-0-1.other.test", "server"),
            ("80-ID.localhost:7420", "http://80-ID.localhost:7420"),
            ("80-ID.P.Test.", "https://80-ID.p.test."),
            ("49983-ID.other.test", "envd"),
            ("80-name.localhost", "NoSession"),
            ("080-ID.localhost", "NoSession"),
            ("0-ID.localhost", "NoSession"),
            ("65536-ID.localhost", "NoSession"),
            ("80-ID", "NoDomain"),
            ("80-ID.other.test", "NoDomain"),
            ("www.80-ID.localhost", "NoDomain"),
            ("80-ID.localhost:1@other.test", "NoDomain"),
        ] {
            let found = match DOMAINS.classify(&host.replace("ID", ID)) {
                None | Some(Destination::Server) => "server".to_owned(),
                Some(Destination::Envd) => "envd".to_owned(),
                Some(Destination::Preview(Ok(host))) => host.origin().replace(ID, "ID"),
                Some(Destination::Preview(Err(error))) => format!("{error:?}"),
            };
            assert_eq!(found, expected, "{host}");
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(512))]

        #[test]
        fn a_name_with_an_id_is_never_the_servers_and_its_origin_is_never_anothers(
            port in "[0-9]{1,6}",
            rest in r"(\.(localhost|p\.test|x|/|@)){0,2}\.?(:[0-9/@.:x]{0,4})?",
        ) {
            let destination = DOMAINS.classify(&format!("{port}-{ID}{rest}"));
            prop_assert!(destination.is_some());
            if let Some(Destination::Preview(Ok(host))) = destination {
                prop_assert!(!host.authority.contains(['/', '@', 'x']));
                prop_assert_eq!(host.target.port.to_string(), port);
            }
        }
    }
}
