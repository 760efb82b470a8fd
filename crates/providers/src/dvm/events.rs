//! The Nostr events of a sandbox job, as a customer writes them and a seller reads them.
//!
//! A request has generic `param` tags, which any seller can read. Its `job` parameter holds the whole job
//! except the variables. That parameter also shows that the customer understands Pinfold's extensions:
//! encrypted variables and input, and output that is exact, signed and encrypted.

use std::collections::BTreeMap;

use nostr::nips::nip44;
use nostr::{Event, EventBuilder, Keys, Kind, PublicKey, Tag, TagKind};
use pinfold_model::{
    EgressRule, Error, ImageRef, Job, Limits, Repo, Resources, Result, code, document,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::shell::quote;

// The kinds of event, from NIP-90, NIP-09 and NIP-89.
pub(super) const REQUEST: u16 = 5930;
pub(super) const RESULT: u16 = 6930;
pub(super) const FEEDBACK: u16 = 7000;
pub(super) const DELETION: u16 = 5;
pub(super) const ANNOUNCEMENT: u16 = 31990;

/// The most output in one event. Encoded and encrypted, it stays under the 64 KiB that most relays allow.
pub(super) const CHUNK_BYTES: usize = 24 << 10;

/// The parts of a job that are encrypted to the chosen seller.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct PrivateInputs {
    pub(super) env: BTreeMap<String, String>,
    pub(super) stdin_base64: Option<String>,
}

pub(super) fn tag<const N: usize>(name: &str, values: [&dyn ToString; N]) -> Tag {
    Tag::custom(TagKind::custom(name), values.map(ToString::to_string))
}

pub(super) fn sign(keys: &Keys, kind: u16, tags: Vec<Tag>, content: &str) -> Result<Event> {
    EventBuilder::new(Kind::from(kind), content)
        .tags(tags)
        .sign_with_keys(keys)
        .map_err(|error| Error::from_source(code::INTERNAL, error, "report this"))
}

/// The values of each tag that has this name.
pub(super) fn tags_named<'a>(
    event: &'a Event,
    name: &'a str,
) -> impl Iterator<Item = &'a [String]> {
    event.tags.iter().filter_map(move |tag| match tag.as_slice() {
        [tag_name, values @ ..] if tag_name == name => Some(values),
        _ => None,
    })
}

/// One value of the first tag that has this name.
pub(super) fn tag_value<'a>(event: &'a Event, name: &'a str, index: usize) -> Option<&'a str> {
    tags_named(event, name).next()?.get(index).map(String::as_str)
}

pub(super) fn status(event: &Event) -> Option<&str> {
    tag_value(event, "status", 0)
}

/// The explanation that comes with an `error` status.
pub(super) fn status_detail(event: &Event) -> &str {
    tag_value(event, "status", 1).unwrap_or_default()
}

pub(super) fn amount_millisats(event: &Event) -> Option<u64> {
    tag_value(event, "amount", 0)?.parse().ok()
}

pub(super) fn invoice(event: &Event) -> Option<&str> {
    tag_value(event, "amount", 1)
}

pub(super) fn refers_to(event: &Event, other: &Event) -> bool {
    let id = other.id.to_hex();
    tags_named(event, "e").any(|values| values.first() == Some(&id))
}

/// Estimates the bytes that an event takes in memory, which for many small tags is far more than its JSON.
pub(super) fn memory_size(event: &Event) -> usize {
    let tag_size = |tag: &Tag| {
        size_of::<Tag>() + tag.as_slice().iter().map(|text| 32 + text.len()).sum::<usize>()
    };
    4096 + event.content.len() + event.tags.iter().map(tag_size).sum::<usize>()
}

pub(super) fn encrypt(keys: &Keys, reader: &PublicKey, text: &str) -> Result<String> {
    nip44::encrypt(keys.secret_key(), reader, text, nip44::Version::V2).map_err(|error| {
        let message = "a job's variables and input must fit in one event";
        Error::new(code::UNSUPPORTED, message, "keep them under 40 KiB").with_source(error)
    })
}

pub(super) fn decrypt(keys: &Keys, event: &Event) -> Option<String> {
    nip44::decrypt(keys.secret_key(), &event.pubkey, &event.content).ok()
}

/// The tags that describe a job in a public request. With `generic_limits`, it is also described for
/// sellers that are not Pinfolds.
pub(super) fn request_tags(job: &Job, generic_limits: Option<&Limits>) -> Vec<Tag> {
    let mut public_job = job.clone().without_name_and_labels();
    // guard: nostr-request-has-no-variables
    public_job.env.clear();
    let param = |name: &str, value: &dyn ToString| tag("param", [&name, value]);
    let mut tags = vec![param("job", &json!(public_job))];
    let Some((limits, repo)) = generic_limits.zip(job.repo.as_ref()) else { return tags };

    let mut command_lines = job.commands.clone();
    if let Some(words) = &job.command {
        command_lines.push(words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" "));
    }
    for (index, line) in command_lines.iter().enumerate() {
        tags.push(param(&format!("cmd_{index}"), line));
    }
    if let Some(git_ref) = &repo.git_ref {
        tags.push(param("git_ref", git_ref));
    }
    if let Some(subdir) = &repo.subdir {
        tags.push(param("workdir", subdir));
    }
    tags.extend([
        param("max_time_secs", &limits.max_duration_ms.div_ceil(1000)),
        param("max_memory_mb", &limits.memory_mib),
        param("max_disk_mb", &limits.scratch_disk_mib),
        param("max_cpu_cores", &(limits.cpu_millicores as f64 / 1000.0)),
        param("allow_network", &false),
        tag("i", [&repo.url, &"url", &"", &"repo"]),
    ]);
    tags
}

/// Returns a request's job, and whether its customer is a Pinfold.
///
/// Other customers cannot name an image or hosts. They get `default_image` and, if they ask for a network,
/// `allowed_hosts`.
pub(super) fn parse_request(
    request: &Event,
    default_image: &ImageRef,
    allowed_hosts: &dyn Fn() -> Result<Vec<EgressRule>>,
) -> Result<(Job, bool)> {
    let params: BTreeMap<_, _> = tags_named(request, "param")
        .filter_map(|values| Some((values.first()?.as_str(), values.get(1)?.as_str())))
        .collect();
    if let Some(json) = params.get("job") {
        let job: Job = document::parse("job.json".as_ref(), json.as_bytes(), code::INVALID_JOB)?;
        return Ok((job.without_name_and_labels(), true));
    }

    let text = |name: &str| params.get(name).map(|text| (*text).to_owned());
    let scaled_number =
        |name: &str, scale: f64| match params.get(name).map(|text| text.parse::<f64>()) {
            None => Ok(None),
            Some(Ok(number)) if number >= 0.0 => Ok(Some((number * scale).round() as u64)),
            Some(_) => {
                Err(Error::new(code::INVALID_JOB, format!("{name} is not a number"), "correct it"))
            }
        };
    let repo_url = tag_value(request, "i", 0).map(str::parse).transpose()?;
    let variables = params
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix("env_")?.into(), (*value).into())));
    let mut job = Job {
        image: default_image.clone(),
        commands: (0..).map_while(|index| text(&format!("cmd_{index}"))).collect(),
        repo: repo_url.map(|url| Repo {
            git_ref: text("git_ref"),
            subdir: text("workdir"),
            ..Repo::new(url)
        }),
        env: variables.collect(),
        resources: Resources {
            max_duration_ms: scaled_number("max_time_secs", 1000.0)?,
            memory_mib: scaled_number("max_memory_mb", 1.0)?,
            scratch_disk_mib: scaled_number("max_disk_mb", 1.0)?,
            cpu_millicores: scaled_number("max_cpu_cores", 1000.0)?,
            ..Resources::default()
        },
        ..Job::default()
    };
    if params.get("allow_network") == Some(&"true") {
        job.network.egress_rules = allowed_hosts()?;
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
        let tags = params.map(|(name, value)| tag("param", [&name, &value]));
        let event = sign(&Keys::generate(), REQUEST, tags.into(), "").unwrap();
        let refusal = parse_request(&event, &ImageRef::Host, &|| Ok(Vec::new())).unwrap_err();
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
            let mut tags = request_tags(&Job { env: [("K".into(), "HIDDEN".into())].into(), name: Some("HIDDEN".into()), labels: [("k".into(), "HIDDEN".into())].into(), ..sent.clone() }, sent.admit().ok().as_ref());
            let read = |tags| {
                let event = sign(&Keys::generate(), REQUEST, tags, "").unwrap();
                assert!(!json!(event).to_string().contains("HIDDEN"));
                parse_request(&event, &ImageRef::Host, &|| Ok(Vec::new())).unwrap()
            };
            prop_assert_eq!(read(tags.clone()), (sent.clone(), true));
            tags.remove(0);
            let (plain, is_extended) = read(tags);
            prop_assert_eq!((plain.admit(), plain.commands, plain.repo, is_extended), (sent.admit(), sent.commands, sent.repo, false));
        }
    }
}
