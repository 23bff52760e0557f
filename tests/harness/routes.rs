//! The calls that many tests make, by their business names.

use serde_json::{Value, json};

use super::answer::Answer;
use super::client::{Client, encode};
use super::json::Fields;
use super::shop::CUSTOMER;

pub const OWNER: &str = "owner@example.com";
pub const MEMBER: &str = "member@example.com";

/// A license as it was when provisioned.
pub struct License {
    pub id: String,
    pub key: String,
    pub answer: Value,
}

impl License {
    /// That of a trial or a redemption.
    pub fn given_by(answer: Value) -> License {
        License {
            id: answer.text("license_id").to_owned(),
            key: answer.text("license_key").to_owned(),
            answer,
        }
    }

    pub fn path(&self) -> String {
        format!("/brands/licenses/{}", self.id)
    }

    pub fn key_path(&self) -> String {
        format!("/brands/license-keys/{}", self.answer.text("license_key_id"))
    }
}

pub fn site(number: usize) -> String {
    format!("https://site-{number}.example.com")
}

impl Client {
    /// Adds a product that is named like its slug, unless `settings` has a name.
    pub async fn add_product(&self, slug: &str, settings: Value) -> Value {
        let product = merged(json!({"slug": slug, "name": slug}), settings);
        self.post("/brands/products", product).await.expect(201)
    }

    pub async fn change_product(&self, slug: &str, changes: Value) -> Answer {
        self.patch(&format!("/brands/products/{slug}"), changes).await
    }

    /// Asks for a trial of `editor`, unless `more` says otherwise.
    pub async fn start_trial(&self, instance: &str, more: Value) -> Answer {
        let request = json!({"product_slug": "editor", "instance_identifier": instance});
        self.post("/products/trials", merged(request, more)).await
    }

    /// The id and the codes of a new batch for `editor`, unless `more` says otherwise.
    pub async fn make_codes(&self, count: usize, more: Value) -> (String, Vec<String>) {
        let request = json!({"product_slug": "editor", "name": "Deal", "count": count});
        let batch = self.post("/brands/batches", merged(request, more)).await.expect(201);
        (batch.text("id").to_owned(), serde_json::from_value(batch["keys"].clone()).unwrap())
    }

    pub async fn redeem_code(&self, code: &str, email: &str) -> Answer {
        self.post("/products/redemptions", json!({"license_key": code, "customer_email": email})).await
    }

    /// The id of a new organization with an [`OWNER`] and a [`MEMBER`].
    pub async fn add_organization(&self, name: &str) -> String {
        let members = json!([{"email": OWNER, "role": "owner"}, {"email": MEMBER}]);
        self.post("/brands/organizations", json!({"name": name, "members": members}))
            .await
            .expect(201)
            .text("id")
            .to_owned()
    }

    /// Returns their id.
    pub async fn add_staff(&self, email: &str, role: &str) -> String {
        self.post("/brands/staff", json!({"email": email, "role": role}))
            .await
            .expect(201)
            .text("id")
            .to_owned()
    }

    /// Returns the new key's secret.
    pub async fn issue_api_key(&self, request: Value) -> String {
        self.post("/brands/api-keys", request).await.expect(201).text("api_key").to_owned()
    }

    /// A login token for a customer, issued with this brand's API key.
    pub async fn token_for(&self, email: &str) -> String {
        self.post("/brands/tokens", json!({"email": email})).await.expect(200).text("token").to_owned()
    }

    /// Asks for a license of `editor` for [`CUSTOMER`], unless `terms` says otherwise.
    pub async fn try_provision(&self, terms: Value) -> Answer {
        let request = merged(json!({"customer_email": CUSTOMER, "product_slug": "editor"}), terms);
        self.post("/brands/licenses", request).await
    }

    pub async fn provision(&self, terms: Value) -> License {
        let answer = self.try_provision(terms).await.expect(201);
        License { id: answer.text("id").to_owned(), key: answer.text("license_key_str").to_owned(), answer }
    }

    pub async fn license(&self, license: &License) -> Value {
        self.get(&license.path()).await.expect(200)
    }

    pub async fn amend(&self, license: &License, changes: Value) -> Value {
        self.patch(&license.path(), changes).await.expect(200)
    }

    pub async fn renew(&self, license: &License, days: u32) -> Answer {
        self.post(&format!("{}/renew", license.path()), json!({"days": days})).await
    }

    pub async fn search(&self, email: &str) -> Answer {
        self.get(&format!("/brands/licenses/search?customer_email={}", encode(email))).await
    }

    pub async fn activate(&self, key: &str, instance: &str) -> Answer {
        self.activate_with(key, instance, json!({})).await
    }

    pub async fn activate_with(&self, key: &str, instance: &str, more: Value) -> Answer {
        let request = merged(json!({"license_key": key, "instance_identifier": instance}), more);
        self.post("/products/activations", request).await
    }

    pub async fn deactivate(&self, key: &str, instance: &str) -> Answer {
        self.post("/products/deactivations", json!({"license_key": key, "instance_identifier": instance}))
            .await
    }

    pub async fn status(&self, key: &str) -> Answer {
        self.get(&format!("/licenses/{}/status", encode(key))).await
    }

    pub async fn status_with(&self, key: &str, query: &str) -> Answer {
        self.get(&format!("/licenses/{}/status?{query}", encode(key))).await
    }

    /// What the status route says of a key's only license.
    pub async fn standing(&self, key: &str) -> Value {
        let status = self.status(key).await.expect(200);
        let [license] = status.list("licenses") else { panic!("not exactly one license: {status:#}") };
        license.clone()
    }

    /// The items on each page of a list. `path` already has a query.
    pub async fn pages(&self, path: &str, list: &str) -> Vec<Vec<Value>> {
        const PAGES_MAX: usize = 100;
        let mut pages = Vec::new();
        let mut next_path = path.to_owned();
        while pages.len() < PAGES_MAX {
            let page = self.get(&next_path).await.expect(200);
            pages.push(page.list(list).to_vec());
            if page.get("next_cursor") == Some(&Value::Null) {
                return pages;
            }
            next_path = format!("{path}&cursor={}", encode(page.text("next_cursor")));
        }
        panic!("{path} has no last page");
    }
}

pub fn merged(mut defaults: Value, overrides: Value) -> Value {
    for (name, value) in overrides.as_object().unwrap() {
        defaults[name] = value.clone();
    }
    defaults
}
