//! The folder or S3 bucket that keeps releases' files, where a setting names one.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ledger_app::releases::ExternalStore;
use object_store::aws::AmazonS3Builder;
use object_store::client::{HttpClient as StoreClient, HttpConnector};
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, RetryConfig};

use crate::http::HttpClient;

/// A download lasts as long as its customer's connection needs, so a stall is what ends one.
const STALL_MAX: Duration = Duration::from_secs(60);
const TRANSFER_MAX: Duration = Duration::from_secs(24 * 3_600);
const RETRIES_MAX: usize = 3;
const RETRY_DEADLINE: Duration = Duration::from_secs(20);

/// Takes `postgres`, which gives `None`, a folder's absolute path, or `s3://BUCKET/PREFIX`. It sends no request, so that
/// an outage of S3 keeps no node from starting.
pub fn open(place: &str) -> Result<Option<ExternalStore>, String> {
    match place.strip_prefix("s3://") {
        Some(path) => open_s3(path).map(Some),
        None if place == "postgres" => Ok(None),
        None if Path::new(place).is_absolute() => open_folder(place).map(Some),
        None => Err("must be `postgres`, a folder's absolute path, or s3://BUCKET/PREFIX".to_owned()),
    }
}

fn open_folder(path: &str) -> Result<ExternalStore, String> {
    std::fs::create_dir_all(path).map_err(|error| format!("cannot make the folder {path}: {error}"))?;
    let folder = LocalFileSystem::new_with_prefix(path).map_err(|error| error.to_string())?;
    Ok(Arc::new(folder.with_fsync(true)))
}

/// The endpoint, the region and the credentials come from AWS's usual variables.
fn open_s3(path: &str) -> Result<ExternalStore, String> {
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    if bucket.is_empty() || bucket.contains([':', '@', '?']) {
        return Err("must name a bucket after s3://; the endpoint goes in AWS_ENDPOINT_URL".to_owned());
    }
    let http = HttpClient::configured(|builder| builder.timeout(TRANSFER_MAX).read_timeout(STALL_MAX));
    let s3 = AmazonS3Builder::from_env()
        .with_bucket_name(bucket)
        .with_http_connector(Connector(http.map_err(|error| error.to_string())?.into_inner()))
        .with_retry(RetryConfig {
            max_retries: RETRIES_MAX,
            retry_timeout: RETRY_DEADLINE,
            ..RetryConfig::default()
        })
        // Not every S3-compatible server deletes in bulk.
        .with_disable_bulk_delete(true)
        .build();
    Ok(Arc::new(PrefixStore::new(s3.map_err(|error| error.to_string())?, prefix)))
}

/// Gives S3's client the roots and the proxy of every other outward call.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<StoreClient> {
        Ok(StoreClient::new(self.0.clone()))
    }
}
