//! The routes that OpenAPI leaves out: pages, assets, and other servers' protocols.

use crate::compatibility::sources;
use crate::harness::{Client, UNKNOWN_ID};

/// The source puts this path together from parts.
const EDD_DOWNLOAD: &str = "/edd-sl/package_download/{}/{}";

/// No route takes TRACE, so a path that exists answers 405 and lists its methods.
pub async fn lines(root: &Client, paths: &[impl AsRef<str>]) -> Vec<String> {
    let mut lines = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        let answer = root.send("TRACE", &path.replace("{}", UNKNOWN_ID), None).await;
        if answer.status == 405 {
            let methods = answer.header("allow").split(',').map(str::trim).filter(|method| *method != "HEAD");
            lines.extend(methods.map(|method| format!("route {path} {method}")));
        }
    }
    lines
}

/// Every string in the HTTP crate that looks like a path outside the API, with `{}` for its parameters.
pub fn paths_in_source() -> Vec<String> {
    let source = sources("api/src", "rs");
    let is_path = |text: &&str| {
        text.starts_with('/')
            && !text.starts_with("/api/")
            && text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/-_.{}".contains(letter))
    };
    let without_names = |path: &str| {
        Vec::from_iter(path.split('/').map(|part| if part.contains('{') { "{}" } else { part })).join("/")
    };
    source.split('"').filter(is_path).chain([EDD_DOWNLOAD]).map(without_names).collect()
}
