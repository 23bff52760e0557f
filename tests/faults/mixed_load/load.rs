//! Clients that compete for the seats of a few licenses, retry on any node, and note what they were told.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::fleet::NODES;
use crate::harness::{Answer, Client, Fields, WAIT_MAX, site, wait_until};

pub const SEATS: usize = 3;
const BUSY_LICENSES: usize = 6;
/// Shorter than a node's deadlines, so that a retry can overtake the request that it repeats.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(20);
const SHARE_THAT_NEVER_RETRIES: f64 = 0.1;
const STALENESS_MAX: Duration = Duration::from_secs(1);
/// The upper half of a request id. The lower half numbers the write, and then its try.
pub const REQUEST_ID_MARK: u64 = 0xfa17;

/// Every write is made so that, unless it is refused, it appends exactly one `event`.
pub struct Write {
    pub event: &'static str,
    pub outcome: Outcome,
}

#[derive(Debug)]
pub enum Outcome {
    Done(Value),
    Refused,
    Unknown,
}

struct Sold {
    id: String,
    key: String,
    /// Answered activations that no client has yet tried to free.
    seats: Vec<Value>,
    /// Each answered expiry, and when the answer came.
    renewals: Vec<(Instant, DateTime<Utc>)>,
}

#[derive(Default)]
pub struct Load {
    nodes: Vec<Client>,
    licenses: RefCell<Vec<Sold>>,
    pub writes: RefCell<Vec<Write>>,
    /// How often each thing happened to a request.
    pub tally: RefCell<BTreeMap<String, usize>>,
    /// By each node.
    answered_writes: [Cell<usize>; NODES],
    is_over: Cell<bool>,
}

impl Load {
    pub fn new(nodes: Vec<Client>) -> Load {
        Load { nodes, ..Load::default() }
    }

    pub fn answered_writes(&self) -> usize {
        self.answered_writes.iter().map(Cell::get).sum()
    }

    pub async fn wait_for_a_write_on_each_node(&self) {
        for (answered, before) in self.answered_writes.iter().zip(self.answered_writes.clone()) {
            wait_until("the node answers a write", async || answered.get() > before.get()).await;
        }
    }

    pub fn stop(&self) {
        self.is_over.set(true);
    }

    pub async fn run_client(&self, mut random: StdRng) {
        let random = &mut random;
        while !self.is_over.get() {
            let sold = self.licenses.borrow().len();
            if sold == 0 || random.random_bool(0.03) {
                self.provision(random).await;
                continue;
            }
            let license = random.random_range(sold.saturating_sub(BUSY_LICENSES)..sold);
            match random.random_range(0..10) {
                0..3 => self.activate(random, license).await,
                3..5 => self.deactivate(random, license).await,
                5 => self.amend(random, license).await,
                6 => self.renew(random, license).await,
                _ => self.check_status(random, license).await,
            }
        }
    }

    async fn provision(&self, random: &mut StdRng) {
        let email = format!("customer-{}@example.com", random.random_range(0..50));
        let order = json!({"customer_email": email, "product_slug": "editor", "expires_at": "2090-01-01"});
        if let Some(sold) =
            self.write(random, "LicenseProvisioned", ("POST", "/brands/licenses", order)).await
        {
            let (id, key) = (sold.text("id").to_owned(), sold.text("license_key_str").to_owned());
            self.licenses.borrow_mut().push(Sold { id, key, seats: Vec::new(), renewals: Vec::new() });
        }
    }

    async fn activate(&self, random: &mut StdRng, license: usize) {
        let new_site = site(self.writes.borrow().len());
        let seat =
            json!({"license_key": self.licenses.borrow()[license].key, "instance_identifier": new_site});
        let seat = self.write(random, "LicenseActivated", ("POST", "/products/activations", seat)).await;
        self.licenses.borrow_mut()[license].seats.extend(seat);
    }

    async fn deactivate(&self, random: &mut StdRng, license: usize) {
        let Some(seat) = self.licenses.borrow_mut()[license].seats.pop() else { return };
        let by_id = format!("/products/activations/{}", seat.text("id"));
        let request = match random.random() {
            true => ("DELETE", by_id.as_str(), json!({})),
            false => ("POST", "/products/deactivations", seat),
        };
        self.write(random, "LicenseDeactivated", request).await;
    }

    async fn amend(&self, random: &mut StdRng, license: usize) {
        let status = if random.random_bool(0.15) { "suspended" } else { "valid" };
        let change =
            json!({"status": status, "features": [format!("feature-{}", self.writes.borrow().len())]});
        let path = format!("/brands/licenses/{}", self.licenses.borrow()[license].id);
        self.write(random, "FeaturesChanged", ("PATCH", &path, change)).await;
    }

    async fn renew(&self, random: &mut StdRng, license: usize) {
        let path = format!("/brands/licenses/{}/renew", self.licenses.borrow()[license].id);
        if let Some(renewed) = self.write(random, "LicenseRenewed", ("POST", &path, json!({"days": 1}))).await
        {
            self.licenses.borrow_mut()[license].renewals.push((Instant::now(), renewed.time("expires_at")));
        }
    }

    async fn check_status(&self, random: &mut StdRng, license: usize) {
        let (path, promised) = {
            let Sold { key, renewals, .. } = &self.licenses.borrow()[license];
            let due = renewals.iter().filter(|(answered, _)| answered.elapsed() > STALENESS_MAX);
            (format!("/licenses/{key}/status"), due.map(|(_, expiry)| *expiry).max())
        };
        let Some(answer) = self.ask(self.nodes.choose(random).unwrap(), "GET", &path, None).await else {
            return;
        };
        let held = &answer.expect(200)["licenses"][0];
        assert!(held["seats_used"].as_u64().unwrap() <= SEATS as u64, "oversold: {answer}");
        assert!(
            Some(held.time("expires_at")) >= promised,
            "stale, since {promised:?} was answered: {answer}"
        );
    }

    /// The answer, if the write is known to be done.
    async fn write(
        &self,
        random: &mut StdRng,
        event: &'static str,
        (method, path, body): (&str, &str, Value),
    ) -> Option<Value> {
        let (number, began) = (self.writes.borrow().len(), Instant::now());
        self.writes.borrow_mut().push(Write { event, outcome: Outcome::Unknown });
        let tries = if random.random_bool(SHARE_THAT_NEVER_RETRIES) { 1 } else { u64::from(u32::MAX) };
        for attempt in 0..tries {
            assert!(began.elapsed() < WAIT_MAX, "{method} {path} is never answered");
            let request_id = Uuid::from_u64_pair(REQUEST_ID_MARK, ((number as u64) << 32) | attempt);
            let chosen = random.random_range(0..NODES);
            let node = self.nodes[chosen].with_idempotency_key(&format!("write-{number}"));
            let node = node.with_header("x-request-id", &request_id.to_string());
            let Some(answer) = self.ask(&node, method, path, Some(&body)).await else { continue };

            self.answered_writes[chosen].update(|count| count + 1);
            let done = match (event, answer.outcome().as_str()) {
                (_, "200" | "201") => Some(answer.expect(answer.status)),
                ("LicenseActivated", "409 SEAT_LIMIT_REACHED" | "403 LICENSE_SUSPENDED") => None,
                _ => panic!("{answer}"),
            };
            self.writes.borrow_mut()[number].outcome = done.clone().map_or(Outcome::Refused, Outcome::Done);
            return done;
        }
        None
    }

    /// `None` where the node said 503, or nothing.
    async fn ask(&self, node: &Client, method: &str, path: &str, body: Option<&Value>) -> Option<Answer> {
        let sent = node.try_send(method, path, body.map(|body| body.to_string().into()));
        let (outcome, answer) = match timeout(CLIENT_TIMEOUT, sent).await {
            Ok(Ok(answer)) => (answer.outcome(), Some(answer).filter(|answer| answer.status != 503)),
            Ok(Err(_)) => ("connection lost".to_owned(), None),
            Err(_) => ("timed out".to_owned(), None),
        };
        let kind = if body.is_some() { "write" } else { "status" };
        *self.tally.borrow_mut().entry(format!("{kind}: {outcome}")).or_default() += 1;
        if answer.is_none() {
            sleep(RETRY_PAUSE).await;
        }
        answer
    }
}
