//! Answers a registry's challenge with a password, or with a token from its token service.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pinfold_model::{Credentials, Error, code};
use reqwest::Url;
use reqwest::blocking::Response;
use reqwest::header::{HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use serde::Deserialize;

use super::challenge::{self, Challenge};
use super::error::{RequestFailure, bad_response};
use super::login::{self, Login};
use super::{Endpoint, RegistryClient};

/// A token service's answer. Services differ in which of the two fields they fill.
#[derive(Default, Deserialize)]
struct TokenResponse {
    token: Option<String>,
    access_token: Option<String>,
}

impl RegistryClient<'_> {
    /// Makes the `Authorization` header that a 401 response asks for.
    pub(super) fn answer_challenge(
        &self,
        refusal: &Response,
    ) -> Result<HeaderValue, RequestFailure> {
        let headers = refusal.headers().get_all(WWW_AUTHENTICATE);
        let challenges: Vec<_> =
            headers.iter().filter_map(|v| v.to_str().ok()).flat_map(challenge::parse).collect();
        let offered = |scheme: &str| challenges.iter().find(|offer| offer.scheme == scheme);
        let value = match (offered("bearer"), self.login()) {
            (Some(_), Some(Login::RegistryToken(token))) => {
                sensitive_header(format!("Bearer {token}"))
            }
            (Some(challenge), _) => self.fetch_token(challenge, refusal.url())?,
            (None, Some(Login::Password(login))) if offered("basic").is_some() => {
                basic_header(login)
            }
            (None, _) => None,
        };
        value.ok_or_else(|| self.access_denied().into())
    }

    /// The login to offer, if any. A broken saved login counts as none, so that public images still pull.
    fn login(&self) -> Option<&Login> {
        let find = || match self.endpoint.credentials {
            Some(credentials) => Ok(Some(Login::Password(credentials.clone()))),
            None if self.endpoint.saved_logins => {
                login::find_saved(&self.endpoint.host, self.budget)
            }
            None => Ok(None),
        };
        self.login.get_or_init(find).as_ref().ok()?.as_ref()
    }

    /// Asks the challenge's token service for a bearer token. Returns `None` if the service refuses the login.
    #[tracing::instrument(name = "fetch_registry_token", level = "debug", skip_all)]
    fn fetch_token(
        &self,
        challenge: &Challenge,
        registry_url: &Url,
    ) -> Result<Option<HeaderValue>, RequestFailure> {
        let parameter = |name: &str| challenge.parameters.get(name).map(String::as_str);
        let mut realm = match parameter("realm").map(Url::parse) {
            // guard: token-service-address-is-checked
            Some(Ok(realm)) if self.endpoint.may_visit(&realm) => realm,
            _ => {
                let reason = "its token service is not at a public HTTPS address";
                return Err(bad_response(registry_url, reason).into());
            }
        };
        let pull_scope = format!("repository:{}:pull", self.endpoint.repository);
        let scope = parameter("scope").filter(|scope| !scope.is_empty()).unwrap_or(&pull_scope);
        let mut fields = Vec::from_iter(parameter("service").map(|service| ("service", service)));

        let response = if let Some(Login::IdentityToken(token)) = self.login() {
            fields.extend([
                ("scope", scope),
                ("grant_type", "refresh_token"),
                ("refresh_token", token),
                ("client_id", "pinfold"),
            ]);
            let request = self.http.client(&realm)?.post(realm.clone()).form(&fields);
            self.http.send(request, &realm, self.budget)?
        } else {
            fields.extend(scope.split(' ').map(|scope| ("scope", scope)));
            realm.query_pairs_mut().extend_pairs(fields);
            let login = match self.login() {
                Some(Login::Password(login)) => basic_header(login),
                _ => None,
            };
            self.http.get(&realm, &HeaderMap::new(), login.as_ref(), &self.endpoint, self.budget)?
        };
        match response.status().as_u16() {
            200 => {}
            400 | 401 | 403 => return Ok(None),
            _ => return Err(RequestFailure::of_status(&response)),
        }
        let TokenResponse { token, access_token } =
            serde_json::from_slice(&self.read_body(response)?).unwrap_or_default();
        let token = [token, access_token].into_iter().flatten().find(|token| !token.is_empty());
        let token = token.ok_or_else(|| bad_response(&realm, "its answer holds no token"))?;
        Ok(sensitive_header(format!("Bearer {token}")))
    }

    /// The error for a registry that refuses access, worded by what is known about the login.
    pub(super) fn access_denied(&self) -> Error {
        let Endpoint { host, repository, saved_logins, .. } = &self.endpoint;
        let (reason, hint) = match self.login.get() {
            Some(Err(error)) if error.code == code::PULL_TIMED_OUT => return error.clone(),
            Some(Err(error)) => {
                let message = format!("{host}/{repository} needs a login, and {error}");
                return Error::new(code::REGISTRY_AUTH, message, &error.hint)
                    .with_source(error.clone());
            }
            Some(Ok(Some(_))) => (
                "refused the login",
                "check the user name and password, and this user's rights in the repository",
            ),
            _ if *saved_logins => (
                "needs a login, or does not exist",
                "check the name, then use `docker login` or pass `--registry-auth FILE`",
            ),
            _ => (
                "needs a login, or does not exist",
                "check the name, then send a login with the request; or the operator can pull the \
                 image and name it in the agent's `allowed_images`",
            ),
        };
        Error::new(code::REGISTRY_AUTH, format!("{host}/{repository} {reason}"), hint)
    }
}

fn basic_header(login: &Credentials) -> Option<HeaderValue> {
    sensitive_header(format!(
        "Basic {}",
        STANDARD.encode(format!("{}:{}", login.username, login.password))
    ))
}

/// Makes a header value that `Debug` does not print. Returns `None` if the text cannot be in a header.
fn sensitive_header(text: String) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
