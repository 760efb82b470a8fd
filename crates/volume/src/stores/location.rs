//! A store's URL, and the client for it.

use std::path::{self, PathBuf};
use std::sync::Arc;
use std::{env, fmt};

use object_store::RetryConfig;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use pinfold_model::{Error, Result, check_secret_name};
use url::Url;

use super::http::S3Connector;
use super::{FolderStore, StoreClient};
use crate::LoginLookup;
use crate::error::StoreSetupError;

const AMAZON_ENDPOINT: &str = "https://s3.amazonaws.com";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum StoreLocation {
    Folder(PathBuf),
    S3 { url: Url, endpoint: Option<Url>, region: Option<String>, secret: Option<String> },
}

impl StoreLocation {
    /// Parses a folder's path or a store's URL. Errors never quote it, since it may hold a password.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let invalid = |reason| Error::from(StoreSetupError::InvalidUrl(reason));
        if !text.contains("://") {
            // Only the kernel knows where a `..` leads.
            if let Some((above, rest)) = text
                .rsplit_once("../")
                .filter(|(above, _)| above.is_empty() || above.ends_with('/'))
            {
                let above = std::fs::canonicalize(format!("{above}.."))
                    .map_err(StoreSetupError::UnresolvedParent)?;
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
            Ok(_) => Err(StoreSetupError::LoginInUrl),
            Err(cause) => Err(StoreSetupError::MalformedUrl(cause)),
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
        let mut endpoint = None;
        let mut region = None;
        let mut secret = None;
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
    pub(super) fn connect(&self, volume_id: &str, logins: &LoginLookup) -> Result<StoreClient> {
        let unusable = |source| StoreSetupError::Unusable { store: self.to_string(), source };
        let (url, endpoint, region, secret) = match self {
            Self::Folder(folder) => {
                // Not resolved beforehand, since a store that is missing must not keep the others from use.
                return Ok(StoreClient::Folder(Arc::new(FolderStore::new(
                    folder.clone(),
                    volume_id,
                ))));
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
        let login = login.filter(|(id, _)| printable(id) && token.iter().all(printable));
        let (id, key) = login.ok_or_else(|| StoreSetupError::NoLogin(self.to_string()))?;
        let server =
            endpoint.clone().unwrap_or_else(|| AMAZON_ENDPOINT.parse().expect("it is a URL"));
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(url.host_str().unwrap_or_default())
            .with_region(region.as_deref().unwrap_or("us-east-1"))
            .with_access_key_id(id)
            .with_secret_access_key(key)
            // Not every S3 service has bulk deletion.
            .with_disable_bulk_delete(true)
            .with_retry(RetryConfig { max_retries: 2, ..RetryConfig::default() })
            .with_http_connector(S3Connector { endpoint: server });
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
        }
        if let Some(token) = token {
            builder = builder.with_token(token);
        }
        let root = Path::from_url_path(url.path()).map_err(|error| unusable(error.into()))?;
        let bucket = builder.build().map_err(unusable)?;
        Ok(StoreClient::Bucket(bucket, root.join(volume_id)))
    }
}

impl fmt::Display for StoreLocation {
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
        assert_eq!(StoreLocation::parse("file:///srv/a%20b"), StoreLocation::parse("/srv/./a b/"));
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
            let error = StoreLocation::parse(text).unwrap_err();
            assert!(error.find_source::<pinfold_model::StoreConfigError>().is_some(), "{error}");
            assert!(!format!("{error:?}").contains("hunter2"), "{error}");
        }
    }
}
