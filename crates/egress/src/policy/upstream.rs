//! The upstream HTTP proxy that the gate goes through, and which destinations bypass it.

use std::net::{IpAddr, SocketAddr};
use std::{env, fmt};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hyper::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use percent_encoding::percent_decode_str;
use pinfold_model::{Error, Host, Result, code};
use serde::{Deserialize, Serialize};
use url::Url;

pub(crate) const HTTP_PORT: u16 = 80;
const SETTING: &str = "network.proxy";
/// In the order that Pinfold's other HTTP clients read them.
const HTTP_VARIABLES: [&str; 4] = ["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"];
const HTTPS_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
const BYPASS_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];

/// It holds the proxy's login, so it is not `Debug`. The default has no proxy.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct UpstreamProxy {
    for_port_80: Option<ProxyServer>,
    for_other_ports: Option<ProxyServer>,
    /// In the syntax of `NO_PROXY`.
    bypass: Vec<String>,
    /// What is wrong with the settings. That matters only once a job has a network.
    fault: Option<String>,
}

/// Its `Display` form leaves out the login.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ProxyServer {
    pub(crate) host: Host,
    pub(crate) port: u16,
    /// `USER:PASSWORD`, in base64.
    pub(crate) login: Option<String>,
    /// The setting or variable that named it.
    pub(crate) source: String,
}

impl UpstreamProxy {
    /// Takes the operator's settings, and this process's environment for whichever of them is `None`. An empty `url`
    /// means no proxy.
    pub fn new(url: Option<&str>, bypass: Option<&[String]>) -> Self {
        let variable = |name: &str| env::var_os(name).map(|value| value.to_string_lossy().into());
        Self::with_environment(url, bypass, variable)
    }

    fn with_environment(
        url: Option<&str>,
        bypass: Option<&[String]>,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Self {
        let first_set = |names: &[&'static str]| {
            let mut set = names.iter().filter_map(|name| Some((*name, variable(name)?)));
            set.find(|(_, value)| !value.trim().is_empty())
        };
        let server = |names: &[&'static str]| {
            let given = url.map(|url| (SETTING, url.to_owned())).or_else(|| first_set(names));
            let given = given.filter(|(_, url)| !url.trim().is_empty());
            given.map(|(source, url)| ProxyServer::parse(source, url.trim())).transpose()
        };
        let bypass = bypass.map(|entries| entries.join(","));
        let bypass = bypass.or_else(|| Some(first_set(&BYPASS_VARIABLES)?.1)).unwrap_or_default();
        // `*.example.com` is common in these lists, and means what `.example.com` does.
        let entries = bypass.split([',', ' ']).filter(|entry| !entry.is_empty());
        let bypass = entries.map(|entry| entry.strip_prefix("*.").unwrap_or(entry).to_owned());
        match (server(&HTTP_VARIABLES), server(&HTTPS_VARIABLES)) {
            (Ok(for_port_80), Ok(for_other_ports)) => {
                Self { for_port_80, for_other_ports, bypass: bypass.collect(), fault: None }
            }
            (_, Err(fault)) | (Err(fault), _) => Self { fault: Some(fault), ..Self::default() },
        }
    }

    /// Call this before a gate gets any rule, so that a bad setting never means a direct connection.
    pub(crate) fn check(&self) -> Result<()> {
        let hint = "write it as http://[USER:PASSWORD@]HOST:PORT, with the login percent-encoded; or set \
                    proxy = \"\" under [network] in config.toml, so that jobs connect directly";
        // guard: bad-proxy-is-refused
        let fault = self.fault.as_deref();
        fault.map_or(Ok(()), |fault| Err(Error::new(code::INVALID_CONFIG, fault, hint)))
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = &ProxyServer> {
        self.for_port_80.iter().chain(&self.for_other_ports)
    }

    /// The proxy for a destination, going by its name alone.
    pub(crate) fn server_for(&self, host: &Host, port: u16) -> Option<&ProxyServer> {
        let server = if port == HTTP_PORT { &self.for_port_80 } else { &self.for_other_ports };
        server.as_ref().filter(|_| !self.is_bypassed(host))
    }

    pub(crate) fn is_bypassed(&self, host: &Host) -> bool {
        // These would mean the proxy's own machine or link, if they went through it.
        let is_local = match host {
            Host::Address(address) => match pinfold_net::real_address(*address) {
                IpAddr::V4(address) => address.is_loopback() || address.is_link_local(),
                IpAddr::V6(address) => address.is_loopback() || address.is_unicast_link_local(),
            },
            name => name.to_string() == "localhost",
        };
        is_local || self.is_listed(host)
    }

    /// The matcher is the one that Pinfold's other HTTP clients use, so the list means the same to all.
    fn is_listed(&self, host: &Host) -> bool {
        let Ok(uri) = Uri::try_from(format!("http://{}", authority(host, HTTP_PORT))) else {
            return false;
        };
        let matcher = Matcher::builder().all("proxy").no(self.bypass.join(",")).build();
        self.bypass.iter().any(|entry| entry == "*") || matcher.intercept(&uri).is_none()
    }
}

impl ProxyServer {
    /// An error never quotes `text`, which may hold a password.
    fn parse(source: &str, text: &str) -> Result<Self, String> {
        let malformed = || format!("{source} is not the URL of a proxy");
        let text = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        let url = Url::parse(&text).map_err(|_| malformed())?;
        if url.scheme() != "http" {
            return Err(format!(
                "{source} does not start with http://, and the gate can use no other kind of proxy"
            ));
        }
        // A password with a bare `/`, `?` or `#` ends up here, and the user's name would pass for the host.
        if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err(malformed());
        }
        let host = url.host_str().and_then(|host| host.parse().ok()).ok_or_else(malformed)?;
        let login = (!url.username().is_empty() || url.password().is_some()).then(|| {
            let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            BASE64.encode(Vec::from_iter(percent_decode_str(&login)))
        });
        Ok(Self { host, port: url.port().unwrap_or(HTTP_PORT), login, source: source.to_owned() })
    }

    /// What to tell the operator of a request that the proxy refused with `status`.
    pub(crate) fn refusal(&self, status: u16) -> String {
        let source = &self.source;
        match (status, &self.login) {
            // tinyproxy answers a wrong login with 401.
            (401 | 407, None) => format!(
                "{self} wants a login ({status}); put USER:PASSWORD@ before its host in {source}"
            ),
            (401 | 407, Some(_)) => format!(
                "{self} refused the login ({status}); correct it in {source}, and check that the proxy takes Basic logins"
            ),
            (403 | 405, _) => format!(
                "{self} forbids this host or port ({status}); have it allowed there, or add the host to NO_PROXY \
                 or network.no_proxy"
            ),
            _ => format!(
                "{self} did not reach it ({status}); check the name, or add it to NO_PROXY or network.no_proxy \
                 if only this machine can reach it"
            ),
        }
    }
}

impl fmt::Display for ProxyServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the proxy {}", authority(&self.host, self.port))
    }
}

/// `HOST:PORT`, as HTTP writes it.
pub(crate) fn authority(host: &Host, port: u16) -> String {
    match host {
        Host::Address(address) => SocketAddr::new(*address, port).to_string(),
        name => format!("{name}:{port}"),
    }
}

#[cfg(test)]
mod tests {
    use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
    use proptest::prelude::*;

    use super::*;

    fn proxy(url: Option<&str>, variables: &[(&str, &str)]) -> UpstreamProxy {
        let variable =
            |name: &str| variables.iter().find(|set| set.0 == name).map(|set| set.1.to_owned());
        UpstreamProxy::with_environment(url, None, variable)
    }

    fn chosen(proxy: &UpstreamProxy, host: &str, port: u16) -> Option<String> {
        proxy.check().unwrap();
        proxy.server_for(&host.parse().unwrap(), port).map(|server| server.host.to_string())
    }

    #[test]
    fn the_setting_wins_and_then_the_most_specific_variable() {
        let variables =
            [("HTTPS_PROXY", ""), ("https_proxy", "secure:1"), ("ALL_PROXY", "http://all:1/")];
        for (url, on_80, on_22) in [
            (None, Some("all"), Some("secure")),
            (Some("[::1]:3128"), Some("::1"), Some("::1")),
            (Some(""), None, None),
        ] {
            let proxy = proxy(url, &variables);
            assert_eq!(chosen(&proxy, "a.test", 80).as_deref(), on_80);
            assert_eq!(chosen(&proxy, "a.test", 22).as_deref(), on_22);
        }
    }

    #[test]
    fn listed_and_local_hosts_bypass_the_proxy() {
        let list = "a.test, .b.test,*.c.test 10.0.0.0/8,2a00::1";
        let some = proxy(Some("proxy:1"), &[("no_proxy", list)]);
        let all = proxy(Some("proxy:1"), &[("NO_PROXY", "*")]);
        for host in
            "a.test x.a.test x.b.test x.c.test 10.1.2.3 2a00::1 localhost 127.0.0.2 ::1 fe80::1"
                .split(' ')
        {
            assert_eq!(chosen(&some, host, 443), None, "{host}");
        }
        for host in ["xa.test", "a.test.example", "11.0.0.1", "2a00::2"] {
            assert!(chosen(&some, host, 443).is_some(), "{host}");
            assert_eq!(chosen(&all, host, 443), None);
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(512))]

        #[test]
        fn an_encoded_login_is_read_exactly(user in "[ -9;-~]{1,8}", password in "\\PC{0,12}") {
            let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
            let url = format!("http://{}:{}@proxy:1", encode(&user), encode(&password));
            let login = ProxyServer::parse(SETTING, &url).unwrap().login;
            prop_assert_eq!(login, Some(BASE64.encode(format!("{user}:{password}"))));
        }

        #[test]
        fn no_part_of_a_bare_login_is_taken_for_the_proxy(
            scheme in "(http://|socks5://|https://|)",
            password in "[0-9a/?#@:%\\\\]{0,6}",
        ) {
            match ProxyServer::parse(SETTING, &format!("{scheme}admin:{password}@proxy:1")) {
                Ok(server) => prop_assert_eq!(server.to_string(), "the proxy proxy:1"),
                Err(fault) => prop_assert!(!fault.contains("admin")),
            }
        }
    }
}
