//! A sandbox's ports that are opened on the host.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::network::invalid;
use crate::{Error, Result};

/// `[ADDRESS:]HOSTPORT:PORT`: a TCP port of a sandbox, and where the host listens for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublishedPort {
    /// Port 0 asks for any free one.
    pub host: SocketAddr,
    pub port: u16,
}

impl FromStr for PublishedPort {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || {
            let hint = "write TCP ports as in 8080:80 or 0.0.0.0:8080:80; a host port of 0 picks a free one";
            invalid(format!("{text:?} is not [ADDRESS:]HOSTPORT:PORT"), hint)
        };
        let (host, port) = text.trim().rsplit_once(':').ok_or_else(malformed)?;
        let port = port.strip_suffix("/tcp").unwrap_or(port);
        let port = port.parse().ok().filter(|port| *port != 0).ok_or_else(malformed)?;
        let host = match host.parse::<u16>() {
            // guard: published-port-is-on-loopback
            Ok(host_port) => SocketAddr::from((Ipv4Addr::LOCALHOST, host_port)),
            Err(_) => host.parse().map_err(|_| malformed())?,
        };
        Ok(Self { host, port })
    }
}

impl fmt::Display for PublishedPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

crate::as_text!(PublishedPort);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code;

    #[test]
    fn a_port_is_published_on_loopback_unless_an_address_is_given() {
        for (typed, spelling) in [
            ("8080:80", "127.0.0.1:8080:80"),
            ("0:80/tcp", "127.0.0.1:0:80"),
            ("0.0.0.0:8080:80", "0.0.0.0:8080:80"),
            ("[::1]:8080:80", "[::1]:8080:80"),
        ] {
            assert_eq!(typed.parse::<PublishedPort>().unwrap().to_string(), spelling);
        }
        for typed in ["", "80", "8080:0", "65536:80", "a.test:8080:80", "53:53/udp"] {
            assert_eq!(typed.parse::<PublishedPort>().unwrap_err().code, code::INVALID_JOB);
        }
    }
}
