//! Puts secrets into a request's headers, in place of their placeholders.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hyper::HeaderMap;
use hyper::header::{AUTHORIZATION, HeaderValue};
use pinfold_model::{Error, Result, code};

use crate::Secret;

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
pub(crate) struct Injected {
    pub(crate) any: bool,
    /// Basic logins that hold a secret, as they were encoded.
    pub(crate) encoded: Vec<Vec<u8>>,
}

pub(crate) fn inject(secrets: &[&Secret], headers: &mut HeaderMap) -> Injected {
    let fill = |bytes: &[u8]| {
        let text = str::from_utf8(bytes).ok()?;
        let filled = secrets
            .iter()
            .fold(text.to_owned(), |text, secret| text.replace(&secret.placeholder, &secret.value));
        (filled != text).then_some(filled)
    };
    let mut injected = Injected::default();
    for (name, value) in headers.iter_mut() {
        let basic = value
            .as_bytes()
            .split_at_checked(6)
            .filter(|(scheme, _)| name == AUTHORIZATION && scheme.eq_ignore_ascii_case(b"basic "));
        let login = basic
            .and_then(|(_, login)| fill(&BASE64.decode(login.trim_ascii()).ok()?))
            .map(|login| BASE64.encode(login));
        injected.encoded.extend(login.clone().map(String::into_bytes));
        let filled = login.map(|login| format!("Basic {login}")).or_else(|| fill(value.as_bytes()));
        if let Some(Ok(filled)) = filled.map(HeaderValue::try_from) {
            *value = filled;
            value.set_sensitive(true);
            injected.any = true;
        }
    }
    injected
}
