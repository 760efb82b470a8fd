//! Checks a job's `network`, and that its secrets' hosts agree with it.

use super::{Checked, invalid, out_of_range};
use crate::labels::is_identifier;
use crate::{Host, Job, MAX_EGRESS_RULES, Network, NetworkMode, PublishedPort};

const MAX_NETWORK_NAME_BYTES: usize = 128;
const MAX_ALIASES: usize = 64;
const MAX_PUBLISHED_PORTS: usize = 128;

pub(super) fn check(job: &Job) -> Checked {
    let network = &job.network;
    check_counts(job)?;
    // guard: mode-none-refuses-any-network
    let asks_for_network = network.is_asked_for() || !job.secrets.is_empty();
    if asks_for_network && network.mode == Some(NetworkMode::None) {
        let message = "the network's mode is none, but the job asks for hosts, secrets, the internet, \
                       ports or a shared network";
        return invalid(
            "network.mode",
            message,
            "leave out the mode or `--network none`, or those",
        );
    }
    if let Some(name) = &network.name {
        check_network_name(name)?;
    }
    check_aliases(network)?;
    check_published_ports(&network.publish)?;
    check_secrets_hosts(job)
}

fn check_counts(job: &Job) -> Checked {
    let network = &job.network;
    for (field, what, count, max) in [
        (
            "network.egress_rules",
            "egress rules, its secrets' hosts included",
            job.egress_rules().len(),
            MAX_EGRESS_RULES,
        ),
        ("network.deny", "deny rules", network.deny.len(), MAX_EGRESS_RULES),
        ("network.aliases", "aliases", network.aliases.len(), MAX_ALIASES),
        ("network.publish", "published ports", network.publish.len(), MAX_PUBLISHED_PORTS),
    ] {
        if count > max {
            let message = format!("a job has at most {max} {what}, and this has {count}");
            return out_of_range(field, message, "give it fewer");
        }
    }
    Ok(())
}

fn check_network_name(name: &str) -> Checked {
    const FIELD: &str = "network.name";
    if !is_identifier(name, MAX_NETWORK_NAME_BYTES, "_.-") {
        let hint = format!(
            "use up to {MAX_NETWORK_NAME_BYTES} letters, digits, `_`, `.` and `-`, starting with a letter or a digit"
        );
        return invalid(FIELD, "that is not a network's name", hint);
    }
    // Docker gives these names a meaning, and whoever writes one expects that.
    let hint = match name {
        "none" => "leave it out, or set the network's mode to none",
        "host" => {
            "no sandbox shares the host's network; --publish opens a port there, and --allow HOST or \
             --internet lets it reach out"
        }
        "bridge" | "default" => {
            "use --internet to reach out, or another name for a network that your sandboxes share"
        }
        _ => return Ok(()),
    };
    invalid(FIELD, format!("a shared network cannot be named {name}"), hint)
}

fn check_aliases(network: &Network) -> Checked {
    const FIELD: &str = "network.aliases";
    if network.name.is_none() && !network.aliases.is_empty() {
        return invalid(FIELD, "an alias needs a shared network", "add --network NAME");
    }
    for alias in &network.aliases {
        // `localhost` never reaches the gate's DNS server, so it would lead each peer to itself.
        if !matches!(alias.parse(), Ok(Host::Name(name)) if name != "localhost") {
            let shown = &alias[..alias.floor_char_boundary(64)];
            let hint = "write a DNS name other than localhost, such as db or api.internal";
            return invalid(FIELD, format!("{shown:?} cannot be an alias"), hint);
        }
    }
    Ok(())
}

fn check_published_ports(ports: &[PublishedPort]) -> Checked {
    for (index, PublishedPort { host, .. }) in ports.iter().enumerate() {
        if host.port() != 0 && ports[..index].iter().any(|earlier| earlier.host == *host) {
            let hint = "give each a host port of its own, or 0 for any free one";
            return invalid("network.publish", format!("{host} is published twice"), hint);
        }
    }
    Ok(())
}

fn check_secrets_hosts(job: &Job) -> Checked {
    for (variable, secret) in &job.secrets {
        let host = &secret.destination.host;
        if let Some(rule) = job.network.deny.iter().find(|rule| rule.covers(host)) {
            let message = format!("the secret for {variable} goes to {host}, and {rule} is denied");
            return invalid("network.deny", message, "leave out that deny rule, or the secret");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::{Job, Result, code};

    fn admit(job: Value) -> Result<()> {
        serde_json::from_value::<Job>(job).unwrap().admit().map(drop)
    }

    #[test]
    fn mode_none_refuses_each_field_that_asks_for_a_network() {
        for mut network in [
            json!({"egress_rules": ["a.test"]}),
            json!({"internet": true}),
            json!({"name": "app"}),
            json!({"publish": ["0:80"]}),
        ] {
            assert_eq!(admit(json!({"network": network})), Ok(()));
            network["mode"] = "none".into();
            assert_eq!(admit(json!({"network": network})).unwrap_err().code, code::INVALID_JOB);
        }
        assert_eq!(admit(json!({"network": {"mode": "none", "deny": ["a.test"]}})), Ok(()));
    }

    #[test]
    fn bad_names_aliases_and_repeated_host_ports_are_refused() {
        let names = ["", "a/b", "..", "container:db", "none", "host", "bridge", &"n".repeat(129)];
        let aliases = ["", "*.a", "10.0.0.1", "a b", "LocalHost"];
        let others = [json!({"aliases": ["db"]}), json!({"publish": ["8080:80", "8080:81"]})];
        let names = names.map(|name| json!({"name": name}));
        let aliases = aliases.map(|alias| json!({"name": "app", "aliases": [alias]}));
        for network in names.iter().chain(&aliases).chain(&others) {
            let error = admit(json!({"network": network})).unwrap_err();
            assert_eq!(error.code, code::INVALID_JOB, "{network}");
        }
        let network =
            json!({"name": "shop_default", "aliases": ["DB", "a.b"], "publish": ["0:80", "0:80"]});
        assert_eq!(admit(json!({"network": network})), Ok(()));
    }

    #[test]
    fn each_list_has_its_stated_limit() {
        for (field, prefix, suffix, max) in [
            ("egress_rules", "a.test:", "", 4096),
            ("deny", "host", ".test", 4096),
            ("aliases", "alias", "", 64),
            ("publish", "0:", "", 128),
        ] {
            let admit_with = |count: u32| {
                let list = Vec::from_iter((1..=count).map(|n| format!("{prefix}{n}{suffix}")));
                admit(json!({"network": {"name": "app", field: list}}))
            };
            assert_eq!(admit_with(max), Ok(()), "{field}");
            assert_eq!(admit_with(max + 1).unwrap_err().code, code::LIMIT_OUT_OF_RANGE, "{field}");
        }
    }

    #[test]
    fn a_secret_whose_host_is_denied_is_refused() {
        for (host, deny, is_refused) in [
            ("api.a.test", "*.a.test", true),
            ("203.0.113.7", "203.0.113.0/24", true),
            ("a.test", "*.a.test", false),
        ] {
            let job =
                json!({"secrets": {"KEY": format!("key@{host}")}, "network": {"deny": [deny]}});
            let refusal = admit(job).err().map(|error| error.code);
            assert_eq!(refusal.as_deref(), is_refused.then_some(code::INVALID_JOB), "{host}");
        }
    }
}
