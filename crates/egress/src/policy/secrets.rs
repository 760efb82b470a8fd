//! Puts secrets into a request's headers, in place of their placeholders.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hyper::HeaderMap;
use hyper::header::{self, AUTHORIZATION, HeaderName, HeaderValue};
use pinfold_model::{Error, Result, code};

use crate::policy::config::Secret;
use crate::policy::grpc;

/// Trims a secret, and refuses one that no header could carry.
pub(crate) fn prepare(secret: &mut Secret) -> Result<()> {
    // A server would trim it too, and echo a form that redaction did not know.
    secret.value = secret.value.trim_ascii().to_owned();
    if secret.value.is_empty() || HeaderValue::from_str(&secret.value).is_err() {
        let message = format!("a secret for {} cannot go in an HTTP header", secret.destination);
        return Err(Error::new(
            code::INVALID_SECRET,
            message,
            "set it again, as one line with no control characters",
        ));
    }
    Ok(())
}

/// What went out in a request, and so must not come back.
#[derive(Default)]
pub(crate) struct InjectedSecrets {
    /// Whether the request carried any secret.
    pub(crate) any: bool,
    /// Basic logins and binary metadata that hold a secret, as they were encoded.
    pub(crate) encoded: Vec<Vec<u8>>,
}

/// Replaces the placeholders of `secrets` in every header, and asks for a reply that can be searched for them.
pub(crate) fn inject(secrets: &[&Secret], headers: &mut HeaderMap) -> InjectedSecrets {
    let mut injected = InjectedSecrets::default();
    if !secrets.is_empty() {
        ask_for_no_compression(headers);
    }
    for (name, value) in headers.iter_mut() {
        let substituted = match substitute_in_base64(secrets, name, value) {
            Some((prefix, encoded)) => {
                let header = format!("{prefix}{encoded}");
                injected.encoded.push(encoded.into_bytes());
                Some(header)
            }
            None => substitute(secrets, value.as_bytes()),
        };
        if let Some(Ok(substituted)) = substituted.map(HeaderValue::try_from) {
            *value = substituted;
            value.set_sensitive(true);
            injected.any = true;
        }
    }
    injected
}

fn ask_for_no_compression(headers: &mut HeaderMap) {
    let identity = HeaderValue::from_static("identity");
    headers.remove(header::SEC_WEBSOCKET_EXTENSIONS);
    for name in grpc::ACCEPT_ENCODING_HEADERS {
        if headers.contains_key(name) {
            headers.insert(name, identity.clone());
        }
    }
    headers.insert(header::ACCEPT_ENCODING, identity);
}

/// For a header that hides a placeholder in base64, gives what comes before the base64, and its replacement.
fn substitute_in_base64(
    secrets: &[&Secret],
    name: &HeaderName,
    value: &HeaderValue,
) -> Option<(&'static str, String)> {
    if name == AUTHORIZATION {
        let login = substitute(secrets, &decode_basic_login(value)?)?;
        return Some(("Basic ", BASE64.encode(login)));
    }
    // Only text is changed. A serialised message gives the lengths of its fields, which would no longer be true.
    let metadata = grpc::decode_binary_metadata(name, value.as_bytes())?;
    let is_text = !metadata.iter().any(u8::is_ascii_control);
    let metadata = substitute(secrets, &metadata).filter(|_| is_text)?;
    Some(("", grpc::encode_binary_metadata(metadata.as_bytes())))
}

/// Gives `None` if `bytes` hold no placeholder.
fn substitute(secrets: &[&Secret], bytes: &[u8]) -> Option<String> {
    let original = str::from_utf8(bytes).ok()?;
    let mut text = original.to_owned();
    for secret in secrets {
        text = text.replace(&secret.placeholder, &secret.value);
    }
    (text != original).then_some(text)
}

/// The `USER:PASSWORD` of a Basic login, in which a placeholder is hidden by base64.
fn decode_basic_login(value: &HeaderValue) -> Option<Vec<u8>> {
    let (scheme, encoded) = value.as_bytes().split_at_checked("basic ".len())?;
    if !scheme.eq_ignore_ascii_case(b"basic ") {
        return None;
    }
    BASE64.decode(encoded.trim_ascii()).ok()
}
