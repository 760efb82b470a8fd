//! A store's URL, and the client for it.

use std::error::Error as StdError;
use std::path::{self, PathBuf};
use std::sync::Arc;
use std::{env, fmt};

use object_store::RetryConfig;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use pinfold_model::{Error, Result, check_secret_name, code};
use pinfold_net::is_loopback;
use url::Url;

use super::http::Connector;
use super::{Client, Folder};
use crate::Logins;

const FORMS: &str = "give a folder, or s3://BUCKET/PREFIX?endpoint=URL&region=REGION&secret=NAME";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Place {
    Folder(PathBuf),
    S3 { url: Url, endpoint: Option<Url>, region: Option<String>, secret: Option<String> },
}

impl Place {
    /// Quotes nothing, since a URL may have been given a password.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let invalid =
            |fault: &str| Error::new(code::INVALID_VOLUME, format!("a store's URL {fault}"), FORMS);
        if !text.contains("://") {
            // Only the kernel knows where a `..` leads.
            if let Some((above, rest)) = text
                .rsplit_once("../")
                .filter(|(above, _)| above.is_empty() || above.ends_with('/'))
            {
                let above = std::fs::canonicalize(format!("{above}.."))
                    .map_err(|_| invalid("has a `..` that leads nowhere"))?;
                return Ok(Self::Folder(
                    above.join(rest.trim_start_matches('/')).components().collect(),
                ));
            }
            return path::absolute(text)
                .map(|path| Self::Folder(path.components().collect()))
                .map_err(|_| invalid("is empty"));
        }
        let parse = |text: &str| match Url::parse(text) {
            Ok(url) if url.username().is_empty() && url.password().is_none() => Ok(url),
            Ok(_) => Err(Error {
                hint:
                    "store KEY_ID:SECRET_KEY with `pinfold secret set NAME`, and add ?secret=NAME"
                        .into(),
                ..invalid("holds a login")
            }),
            Err(_) => Err(invalid("is malformed")),
        };
        let url = parse(text)?;
        if url.scheme() == "file" {
            return url
                .to_file_path()
                .map(Self::Folder)
                .map_err(|()| invalid("names no folder of this machine's"));
        }
        if url.scheme() != "s3" || url.host_str().is_none_or(str::is_empty) || url.port().is_some()
        {
            return Err(invalid("is neither a folder nor an S3 bucket"));
        }
        let (mut endpoint, mut region, mut secret) = (None, None, None);
        for (name, value) in url.query_pairs() {
            match &*name {
                "endpoint" => {
                    let web =
                        Some(parse(&value)?).filter(|url| matches!(url.scheme(), "http" | "https"));
                    endpoint = Some(
                        web.ok_or_else(|| invalid("has an endpoint that is not http or https"))?,
                    );
                }
                "region" if value.chars().all(|c| c.is_ascii_alphanumeric() || c == '-') => {
                    region = Some(value.into())
                }
                "secret" => secret = Some(check_secret_name(&value).map(|()| value.into())?),
                _ => return Err(invalid("has an unknown or malformed parameter")),
            }
        }
        Ok(Self::S3 { url, endpoint, region, secret })
    }

    /// The client for one volume's part of the store.
    pub(super) fn connect(&self, volume_id: &str, logins: &Logins) -> Result<Client> {
        let unusable = |cause: &dyn StdError| {
            Error::new(code::INVALID_VOLUME, format!("cannot use the store {self}: {cause}"), FORMS)
        };
        let (url, endpoint, region, secret) = match self {
            Self::Folder(folder) => {
                // Not resolved beforehand, since a store that is missing must not keep the others from use.
                return Ok(Client::Folder(Arc::new(Folder::new(folder.clone(), volume_id))));
            }
            Self::S3 { url, endpoint, region, secret } => (url, endpoint, region, secret),
        };
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        // With no login, the library would ask the cloud's metadata address for one.
        let login = match secret {
            Some(name) => logins(name)?
                .trim()
                .split_once(':')
                .map(|(id, key)| (id.to_owned(), key.to_owned())),
            None => variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY")),
        };
        let token = variable("AWS_SESSION_TOKEN").filter(|_| secret.is_none());
        let printable = |text: &String| text.chars().all(|c| c.is_ascii_graphic());
        let (id, key) = login.filter(|(id, _)| printable(id) && token.iter().all(printable)).ok_or_else(|| {
            let hint = "store KEY_ID:SECRET_KEY as the secret that ?secret= names, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
            Error::new(code::INVALID_VOLUME, format!("there is no login for the store {self}"), hint)
        })?;
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(url.host_str().unwrap_or_default())
            .with_region(region.as_deref().unwrap_or("us-east-1"))
            .with_access_key_id(id)
            .with_secret_access_key(key)
            // Not every service has it.
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() })
            .with_http_connector(Connector { direct: endpoint.as_ref().is_some_and(is_loopback) });
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
        }
        if let Some(token) = token {
            builder = builder.with_token(token);
        }
        let root = Path::from_url_path(url.path()).map_err(|error| unusable(&error))?;
        let bucket = builder.build().map_err(|error| unusable(&error))?;
        Ok(Client::Bucket(bucket, root.join(volume_id)))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3 { url, .. } => url.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_url_is_refused_without_being_repeated() {
        assert_eq!(Place::parse("file:///srv/a%20b"), Place::parse("/srv/./a b/"));
        for text in [
            "",
            "s3://id:hunter2@bucket",
            "s3://b?endpoint=http://id:hunter2@h",
            "s3://b?key=hunter2",
            "s3://",
            "gs://b",
            "s3://h:9000/b",
            "s3://b?endpoint=h",
        ] {
            let error = Place::parse(text).unwrap_err();
            assert!(!format!("{error:?}").contains("hunter2"), "{error}");
        }
    }
}
