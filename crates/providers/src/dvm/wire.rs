//! The events of a sandbox job, as a customer writes them and a seller reads them.
//!
//! The plain `param` tags are for any seller. The `job` one has the whole job but its variables, and marks a
//! customer who takes Pinfold's additions: private variables and input, and exact, signed, private output.

use std::collections::BTreeMap;

use nostr::nips::nip44;
use nostr::{Event, EventBuilder, Keys, Kind, PublicKey, Tag};
use pinfold_model::{
    EgressRule, Error, ImageRef, Job, Limits, Repo, Resources, Result, code, document,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::shell::quote;

pub(super) const REQUEST: u16 = 5930;
pub(super) const RESULT: u16 = 6930;
pub(super) const FEEDBACK: u16 = 7000;
pub(super) const DELETION: u16 = 5;
pub(super) const HANDLER: u16 = 31990;
/// Of output in one event, which then stays under the 64 KiB that most relays allow.
pub(super) const PIECE_BYTES: usize = 24 << 10;

pub(super) type Tags = Vec<Vec<String>>;

/// What only the chosen seller is told.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Private {
    pub(super) env: BTreeMap<String, String>,
    pub(super) stdin_base64: Option<String>,
}

pub(super) fn tag<const N: usize>(words: [&dyn ToString; N]) -> Vec<String> {
    words.map(ToString::to_string).into()
}

pub(super) fn sign(keys: &Keys, kind: u16, tags: Tags, content: &str) -> Result<Event> {
    let builder =
        EventBuilder::new(Kind::from(kind), content).tags(tags.into_iter().flat_map(Tag::parse));
    builder
        .sign_with_keys(keys)
        .map_err(|error| Error::new(code::INTERNAL, error.to_string(), "report this"))
}

/// The values of each tag with this name.
pub(super) fn all<'a>(event: &'a Event, name: &'a str) -> impl Iterator<Item = &'a [String]> {
    event
        .tags
        .iter()
        .filter_map(move |tag| tag.as_slice().split_first().filter(|(own, _)| *own == name))
        .map(|(_, rest)| rest)
}

pub(super) fn value<'a>(event: &'a Event, name: &'a str, index: usize) -> Option<&'a str> {
    all(event, name).next()?.get(index).map(String::as_str)
}

pub(super) fn refers_to(event: &Event, other: &Event) -> bool {
    all(event, "e").any(|values| values.first() == Some(&other.id.to_hex()))
}

pub(super) fn seal(keys: &Keys, reader: &PublicKey, text: &str) -> Result<String> {
    nip44::encrypt(keys.secret_key(), reader, text, nip44::Version::V2).map_err(|_| {
        Error::new(
            code::UNSUPPORTED,
            "a job's variables and input must fit in one event",
            "keep them under 40 KiB",
        )
    })
}

pub(super) fn unseal(keys: &Keys, event: &Event) -> Option<String> {
    nip44::decrypt(keys.secret_key(), &event.pubkey, &event.content).ok()
}

/// `plain` has the limits for any seller to read, if any seller may have the job.
pub(super) fn request(job: &Job, plain: Option<&Limits>) -> Tags {
    let public = Job { env: BTreeMap::new(), ..job.clone() };
    let mut params = vec![("job".to_owned(), json!(public).to_string())];
    let Some((limits, repo)) = plain.zip(job.repo.as_ref()) else {
        return vec![tag([&"param", &params[0].0, &params[0].1])];
    };
    let single = job
        .command
        .iter()
        .map(|words| Vec::from_iter(words.iter().map(|word| quote(word))).join(" "));
    let lines = job.commands.iter().cloned().chain(single);
    params.extend(lines.enumerate().map(|(index, line)| (format!("cmd_{index}"), line)));
    let known = [
        ("git_ref", repo.git_ref.clone()),
        ("workdir", repo.subdir.clone()),
        ("max_time_secs", Some(limits.max_duration_ms.div_ceil(1000).to_string())),
        ("max_memory_mb", Some(limits.memory_mib.to_string())),
        ("max_disk_mb", Some(limits.scratch_disk_mib.to_string())),
        ("max_cpu_cores", Some((limits.cpu_millicores as f64 / 1000.0).to_string())),
        ("allow_network", Some("false".to_owned())),
    ];
    params.extend(known.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
    let params = params.iter().map(|(name, value)| tag([&"param", name, value]));
    params.chain([tag([&"i", &repo.url, &"url", &"", &"repo"])]).collect()
}

/// Gives the job, and whether its customer takes Pinfold's additions. The others name no image or hosts.
pub(super) fn job(
    request: &Event,
    image: &ImageRef,
    hosts: &dyn Fn() -> Result<Vec<EgressRule>>,
) -> Result<(Job, bool)> {
    let params = all(request, "param")
        .filter_map(|values| Some((values.first()?.as_str(), values.get(1)?.as_str())));
    let params: BTreeMap<_, _> = params.collect();
    if let Some(text) = params.get("job") {
        return Ok((
            document::parse("job.json".as_ref(), text.as_bytes(), code::INVALID_JOB)?,
            true,
        ));
    }
    let number = |name, scale: f64| {
        let read = |text: &&str| {
            text.parse::<f64>()
                .ok()
                .filter(|number| *number >= 0.0)
                .map(|number| (number * scale).round() as u64)
        };
        let odd = || Error::new(code::INVALID_JOB, format!("{name} is not a number"), "correct it");
        params.get(name).map(|text| read(text).ok_or_else(odd)).transpose()
    };
    let text = |name: &str| params.get(name).map(|text| (*text).to_owned());
    let url = value(request, "i", 0).map(str::parse).transpose()?;
    let variables = params
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix("env_")?.into(), (*value).into())));
    let mut job = Job {
        image: image.clone(),
        commands: (0..).map_while(|index| text(&format!("cmd_{index}"))).collect(),
        repo: url.map(|url| Repo {
            git_ref: text("git_ref"),
            subdir: text("workdir"),
            ..Repo::new(url)
        }),
        env: variables.collect(),
        resources: Resources {
            max_duration_ms: number("max_time_secs", 1000.0)?,
            memory_mib: number("max_memory_mb", 1.0)?,
            scratch_disk_mib: number("max_disk_mb", 1.0)?,
            cpu_millicores: number("max_cpu_cores", 1000.0)?,
            ..Resources::default()
        },
        ..Job::default()
    };
    if params.get("allow_network") == Some(&"true") {
        job.network.egress_rules = hosts()?;
        if job.network.egress_rules.is_empty() {
            let message =
                "the seller's `allowed_hosts` names no host, so it has no network to offer";
            return Err(Error::new(code::POLICY_DENIED, message, "leave out allow_network"));
        }
    }
    Ok((job, false))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_request_for_a_network_that_has_no_host_is_refused() {
        let params = [("cmd_0", "true"), ("allow_network", "true")];
        let tags = params.map(|(name, value)| tag([&"param", &name, &value]));
        let event = sign(&Keys::generate(), REQUEST, tags.into(), "").unwrap();
        let refusal = job(&event, &ImageRef::Host, &|| Ok(Vec::new())).unwrap_err();
        assert_eq!(refusal.code, code::POLICY_DENIED);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn a_request_reads_back_in_both_forms_and_has_no_variable(
            commands in prop::collection::vec("[a-z \"]{1,6}", 1..12), millicores in 10u64..16_000,
        ) {
            let repo = Some(Repo::new("https://example.com/a.git".parse().unwrap()));
            let mut sent = Job { commands, repo, ..Job::default() };
            sent.resources.cpu_millicores = Some(millicores);
            let mut tags = request(&Job { env: [("K".into(), "HIDDEN".into())].into(), ..sent.clone() }, sent.admit().ok().as_ref());
            let read = |tags| {
                let event = sign(&Keys::generate(), REQUEST, tags, "").unwrap();
                assert!(!json!(event).to_string().contains("HIDDEN"));
                job(&event, &ImageRef::Host, &|| Ok(Vec::new())).unwrap()
            };
            prop_assert_eq!(read(tags.clone()), (sent.clone(), true));
            tags.remove(0);
            let (plain, is_extended) = read(tags);
            prop_assert_eq!((plain.admit(), plain.commands, plain.repo, is_extended), (sent.admit(), sent.commands, sent.repo, false));
        }
    }
}
