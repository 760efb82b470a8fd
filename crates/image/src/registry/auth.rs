//! Answers a registry's challenge with a password, or with a token from its token service.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pinfold_model::{Credentials, Error, code};
use reqwest::Url;
use reqwest::blocking::Response;
use reqwest::header::{HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use serde::Deserialize;

use super::challenge::{self, Challenge};
use super::http::{Failure, rejected, unavailable};
use super::login::{self, Login};
use super::{Endpoint, Registry};

#[derive(Default, Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
}

impl Registry<'_> {
    /// The `Authorization` value that `refusal` asks for.
    pub(super) fn answer(&self, refusal: &Response) -> Result<HeaderValue, Failure> {
        let headers = refusal.headers().get_all(WWW_AUTHENTICATE);
        let challenges: Vec<_> =
            headers.iter().filter_map(|v| v.to_str().ok()).flat_map(challenge::parse).collect();
        let offered = |scheme: &str| challenges.iter().find(|offer| offer.scheme == scheme);
        let value = match (offered("bearer"), self.login()) {
            (Some(_), Some(Login::RegistryToken(token))) => secret(format!("Bearer {token}")),
            (Some(challenge), _) => self.token(challenge, refusal.url())?,
            (None, Some(Login::Password(login))) if offered("basic").is_some() => basic(login),
            (None, _) => None,
        };
        value.ok_or_else(|| self.denied().into())
    }

    /// A broken saved login counts as none, so that public images still pull.
    fn login(&self) -> Option<&Login> {
        let find = || match self.endpoint.credentials {
            Some(credentials) => Ok(Some(Login::Password(credentials.clone()))),
            None if self.endpoint.saved_logins => login::saved(&self.endpoint.host, self.budget),
            None => Ok(None),
        };
        self.login.get_or_init(find).as_ref().ok()?.as_ref()
    }

    fn token(&self, challenge: &Challenge, asker: &Url) -> Result<Option<HeaderValue>, Failure> {
        let parameter = |name: &str| challenge.parameters.get(name).map(String::as_str);
        let mut realm = parameter("realm")
            .and_then(|realm| Url::parse(realm).ok())
            .filter(|realm| self.endpoint.may_visit(realm))
            .ok_or_else(|| {
                unavailable(asker, "its token service is not at a public HTTPS address")
            })?;
        let pull = format!("repository:{}:pull", self.endpoint.repository);
        let scope = parameter("scope").filter(|scope| !scope.is_empty()).unwrap_or(&pull);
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
                Some(Login::Password(login)) => basic(login),
                _ => None,
            };
            self.http.get(&realm, &HeaderMap::new(), login.as_ref(), &self.endpoint, self.budget)?
        };
        match response.status().as_u16() {
            200 => {}
            400 | 401 | 403 => return Ok(None),
            _ => return Err(rejected(&response)),
        }
        let grant: Grant = serde_json::from_slice(&self.body(response)?).unwrap_or_default();
        let token = grant.token.into_iter().chain(grant.access_token).find(|t| !t.is_empty());
        let token = token.ok_or_else(|| unavailable(&realm, "its answer holds no token"))?;
        Ok(secret(format!("Bearer {token}")))
    }

    pub(super) fn denied(&self) -> Error {
        let Endpoint { host, repository, .. } = &self.endpoint;
        let (reason, hint) = match self.login.get() {
            Some(Err(error)) if error.code == code::PULL_TIMED_OUT => return error.clone(),
            Some(Err(error)) => (format!("needs a login, and {error}"), error.hint.as_str()),
            Some(Ok(Some(_))) => (
                "refused the login".to_owned(),
                "check the user name and password, and that this user may pull the image",
            ),
            _ => (
                "needs a login, or does not exist".to_owned(),
                match self.endpoint.saved_logins {
                    true => {
                        "check the name, then use `docker login` or pass `--registry-auth FILE`"
                    }
                    false => {
                        "check the name, then send a login with the request; or the operator can \
                         pull the image and name it in the agent's `allowed_images`"
                    }
                },
            ),
        };
        Error::new(code::REGISTRY_AUTH, format!("{host}/{repository} {reason}"), hint)
    }
}

fn basic(login: &Credentials) -> Option<HeaderValue> {
    secret(format!("Basic {}", STANDARD.encode(format!("{}:{}", login.username, login.password))))
}

fn secret(text: String) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
