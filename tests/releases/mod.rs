//! Publishing releases, choosing one for each installation, keeping their files, and the updaters' feeds.

mod choice;
mod composer;
mod electron;
mod publishing;
mod signed_feeds;
mod storage;

use serde_json::{Value, json};

use crate::harness::{Answer, Client, License, Shop, merged};
use crate::switching::zip_of;

const RELEASES: &str = "/brands/products/editor/releases";
const DEVICE: &str = "device-1";

/// `"version=1.0 channel=beta"` as a form's fields.
fn fields(text: &str) -> Vec<(&str, &str)> {
    text.split_whitespace().map(|field| field.split_once('=').unwrap()).collect()
}

impl Shop {
    async fn publish_zip(&self, form: &str) -> Answer {
        self.brand
            .upload(RELEASES, &fields(form), &[("file", &zip_of(&[("editor/notes", form.as_bytes())]))])
            .await
    }

    /// The file's content is its name.
    async fn publish_build(&self, name: &str, form: &str) -> Answer {
        self.brand.upload_named(RELEASES, &fields(form), &[("file", name.as_bytes())], name).await
    }

    /// A license of which [`DEVICE`] holds a seat.
    async fn activated(&self, terms: Value) -> License {
        let license = self.brand.provision(terms).await;
        self.public.activate(&license.key, DEVICE).await.expect(201);
        license
    }

    async fn check_update(&self, license: &License, more: Value) -> Value {
        let request = merged(json!({"license_key": license.key, "instance_identifier": DEVICE}), more);
        self.public.post("/products/updates", request).await.expect(200)
    }

    fn updater(&self, license: &License) -> Client {
        self.public.with_token(&license.key).with_header("x-instance-identifier", DEVICE)
    }
}
