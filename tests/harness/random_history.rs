//! A seeded run of sales, activations and changes, with what the status route answered along the way.

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::answer::Answer;
use super::client::encode;
use super::json::{Fields, days_from_now};
use super::routes::{License, site};
use super::shop::{CUSTOMER, Shop};
use super::wait::wait_until;

const SITES: usize = 4;
/// How far ahead an expiry is set. On most runs this leaves time for one status check before it.
const EXPIRY_DELAY: TimeDelta = TimeDelta::milliseconds(80);

/// What the status route answered at an instant.
pub struct Observation {
    pub at: String,
    pub key: String,
    pub query: String,
    pub status: Value,
}

pub struct RandomHistory<'shop> {
    pub observations: Vec<Observation>,
    shop: &'shop Shop,
    random: StdRng,
    products: [String; 2],
    licenses: Vec<License>,
}

impl<'shop> RandomHistory<'shop> {
    /// Each seed has its own products and keys, so one shop can take several.
    pub async fn run(shop: &'shop Shop, seed: u64, steps: usize) -> RandomHistory<'shop> {
        let products = [format!("basic-{seed}"), format!("graceful-{seed}")];
        shop.brand
            .add_product(
                &products[0],
                json!({"default_seat_limit": 2, "trial_days": 7, "duration_months": 1}),
            )
            .await;
        shop.brand
            .add_product(&products[1], json!({"grace_days": 1, "features": ["sso"], "updates_days": 30}))
            .await;
        let random = StdRng::seed_from_u64(seed);
        let mut history =
            RandomHistory { observations: Vec::new(), shop, random, products, licenses: Vec::new() };
        history.sell(None).await;
        for _ in 0..steps {
            history.step().await;
        }
        history
    }

    async fn step(&mut self) {
        let Shop { brand, public, .. } = self.shop;
        let chosen = self.licenses.choose(&mut self.random).unwrap();
        let (key, path) = (chosen.key.clone(), chosen.path());
        let (site, product) = (self.site(), self.product());
        let product_path = format!("/brands/products/{product}");
        let number = self.random.random_range(1..=3);
        let answer = match self.random.random_range(0..23) {
            0 => return self.sell(None).await,
            1 => return self.sell(Some(key)).await,
            2 | 3 => return self.let_expire(&key, &path).await,
            4..=9 => public.activate(&key, &site).await,
            10 | 11 => public.deactivate(&key, &site).await,
            12 => brand.post(&format!("{path}/renew"), json!({"days": number})).await,
            13 => brand.patch(&product_path, json!({"name": format!("Name {number}")})).await,
            14 => {
                let terms = json!({"tier": format!("T{number}"), "default_seat_limit": number, "apply_to_existing": true});
                brand.patch(&product_path, terms).await
            }
            20 => {
                let request = json!({"product_slug": self.products[0]});
                let instance = format!("device-{}", self.licenses.len());
                return self.keep(public.start_trial(&instance, request).await).await;
            }
            21 => {
                let (_, codes) = brand.make_codes(2, json!({"product_slug": product})).await;
                self.observe(&codes[0]).await;
                return self.keep(public.redeem_code(&codes[0], CUSTOMER).await).await;
            }
            22 => {
                brand
                    .change_product(
                        &self.products[1],
                        json!({"edition_of": (number > 1).then_some(&self.products[0])}),
                    )
                    .await
            }
            _ => {
                let changes = [
                    json!({"status": "suspended", "reason": "Overdue"}),
                    json!({"status": "cancelled"}),
                    json!({"status": "valid", "expires_at": null}),
                    json!({"status": "valid", "expires_at": days_from_now(number)}),
                    json!({"seat_limit": number, "features": [format!("feature-{number}")]}),
                    json!({"seat_limit": null, "allowed_versions": [format!("^{number}")]}),
                    json!({"product_slug": product}),
                    json!({"updates_until": days_from_now(number)}),
                ];
                brand.patch(&path, changes.choose(&mut self.random).unwrap().clone()).await
            }
        };
        // Refusals are part of a history.
        assert!(answer.status < 500 && !answer.outcome().ends_with("INVALID_REQUEST"), "{answer}");
        self.observe(&key).await;
    }

    async fn sell(&mut self, key: Option<String>) {
        let terms =
            json!({"product_slug": self.product(), "license_key": key, "expires_at": days_from_now(30)});
        let answer = self.shop.brand.try_provision(terms).await;
        if answer.outcome() != "409 LICENSE_ALREADY_EXISTS" {
            let answer = answer.expect(201);
            let key = answer.text("license_key_str").to_owned();
            self.observe(&key).await;
            self.licenses.push(License { id: answer.text("id").to_owned(), key, answer });
        }
    }

    async fn keep(&mut self, given: Answer) {
        let license = License::given_by(given.expect(201));
        self.observe(&license.key).await;
        self.licenses.push(license);
    }

    /// Observes a license before and after its expiry, or the end of its day of grace. Neither writes an event.
    async fn let_expire(&mut self, key: &str, path: &str) {
        let passes_at = Utc::now() + EXPIRY_DELAY;
        let expires_at = passes_at - TimeDelta::days(self.random.random_range(0..=1));
        self.shop.brand.patch(path, json!({"expires_at": with_microseconds(expires_at)})).await.expect(200);
        self.observe(key).await;
        wait_until("the instant has passed", async || Utc::now() > passes_at).await;
        self.observe(key).await;
    }

    /// Records the status at a known instant. The server does not say when it answered, so this takes an instant
    /// between two equal answers.
    async fn observe(&mut self, key: &str) {
        let query = format!("instance_identifier={}", encode(&self.site()));
        let ask = async || self.shop.public.status_with(key, &query).await.expect(200);
        let (at, status) = loop {
            let (status, at) = (ask().await, with_microseconds(Utc::now()));
            if ask().await == status {
                break (at, status);
            }
        };
        self.observations.push(Observation { at, key: key.to_owned(), query, status });
    }

    fn site(&mut self) -> String {
        site(self.random.random_range(0..SITES))
    }

    fn product(&mut self) -> String {
        self.products.choose(&mut self.random).unwrap().clone()
    }
}

fn with_microseconds(instant: DateTime<Utc>) -> String {
    instant.to_rfc3339_opts(SecondsFormat::Micros, true)
}
