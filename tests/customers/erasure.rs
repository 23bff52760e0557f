//! Erasing a customer. Each feature that stores personal data adds a step to [`Traces::leave`].

use futures::future::join_all;
use serde_json::{Value, json};

use super::privacy::assert_holds_none;
use crate::harness::{
    Answer, CUSTOMER, Client, CommitGate, Deal, Fields, License, MEMBER, OWNER, Shop, assert_includes, site,
    wait_until, with_fields, within_a_second,
};

/// What one customer has left in the database.
struct Traces {
    name: &'static str,
    email: String,
    licenses: Vec<License>,
    /// Every value that an erasure must remove.
    values: Vec<String>,
}

impl Traces {
    async fn leave(shop: &Shop, name: &'static str) -> Traces {
        let email = format!("{name}@example.com");
        let mut traces = Traces { name, values: vec![email.clone()], email, licenses: Vec::new() };
        traces.buy(shop).await;
        traces.activate(shop).await;
        traces.get_support(shop).await;
        traces.be_corrected(shop).await;
        traces.work_there(shop).await;
        traces.organize(shop).await;
        traces.try_and_redeem(shop).await;
        shop.sign_in(&traces.email).await;
        traces
    }

    /// A value of this customer's, which is searched for afterwards.
    fn private(&mut self, what: &str) -> String {
        let value = format!("{}-{what}", self.name);
        self.values.push(value.clone());
        value
    }

    /// With an idempotency key, each answer is stored too.
    fn storing(&self, shop: &Shop, request: &str) -> Client {
        shop.brand.with_idempotency_key(&format!("{} {request}", self.name))
    }

    async fn buy(&mut self, shop: &Shop) {
        for (request, email) in [("first", self.email.clone()), ("second", self.email.to_uppercase())] {
            let order = json!({"customer_email": email, "expires_at": "2090-01-01"});
            let license = self.storing(shop, request).provision(order).await;
            self.values.push(license.key.trim_start_matches("ACME-").to_owned());
            self.licenses.push(license);
        }
        let bare = json!({"customer_email": self.email});
        let key = self.storing(shop, "bare key").post("/brands/license-keys", bare).await.expect(201);
        self.values.push(key.text("key").to_owned());
    }

    async fn activate(&mut self, shop: &Shop) {
        for instance in ["kept.example.com", "machine"] {
            let (instance, note) = (self.private(instance), self.private("metadata"));
            let (client, more) = (self.storing(shop, &instance), json!({"metadata": {"note": note}}));
            let activation = client.activate_with(&self.licenses[0].key, &instance, more).await.expect(201);
            self.values.push(activation.text("id").to_owned());
        }
        let machine = self.private("machine");
        self.storing(shop, "leave").deactivate(&self.licenses[0].key, &machine).await.expect(200);
    }

    async fn be_corrected(&mut self, shop: &Shop) {
        let order = json!({
            "customer_email": self.private("typo@example.com"), "customer_name": self.private("misspelt"),
            "order_ref": self.private("order"), "metadata": {"vat": self.private("vat")},
        });
        let license = self.storing(shop, "mistyped").provision(order).await;
        let (key, right) = (
            license.key_path(),
            json!({"customer_email": self.email, "customer_name": self.private("name")}),
        );
        self.storing(shop, "correct").patch(&key, right).await.expect(200);
        let note = json!({"text": self.private("note")});
        self.storing(shop, "note").post(&format!("{key}/notes"), note).await.expect(201);
        let send = async { shop.brand.post(&format!("{key}/send"), json!({})).await.expect(202) };
        shop.ledger.mail_after(&self.email, send).await;
        self.licenses.push(license);
    }

    async fn work_there(&self, shop: &Shop) {
        let id = self.storing(shop, "join").add_staff(&self.email, "support").await;
        self.storing(shop, "quit").delete(&format!("/brands/staff/{id}")).await.expect(200);
    }

    async fn organize(&mut self, shop: &Shop) {
        shop.ledger.use_shared_key().await;
        let (customer, name) = (shop.customer(&self.email).await, self.private("studio"));
        let registered =
            customer.with_idempotency_key("1").post("/organizations", json!({"name": name})).await;
        let order = json!({"customer_email": self.email, "organization_id": registered.expect(201)["id"]});
        let license = shop.brand.provision(order).await;
        customer.get(&format!("/licenses/{}/download", license.id)).await.expect(200);
        let device =
            json!({"license_key": license.key, "hardware_id": self.private("device"), "version": "1.0"});
        customer.post("/license/validate", device).await.expect(200);
        self.values.push(license.key);
    }

    async fn try_and_redeem(&mut self, shop: &Shop) {
        shop.brand.change_product("editor", json!({"trial_days": 7})).await.expect(200);
        let (instance, more) = (
            self.private("trial.example.com"),
            json!({"customer_email": self.email, "components": {"cpu": self.name}}),
        );
        let trial = shop.public.with_idempotency_key("trial").start_trial(&instance, more).await.expect(201);
        let (_, codes) = shop.brand.make_codes(1, json!({})).await;
        self.storing(shop, "redeem").redeem_code(&codes[0], &self.email).await.expect(201);
        self.values.extend([trial.text("license_key").to_owned(), codes[0].clone()]);
    }

    async fn get_support(&mut self, shop: &Shop) {
        let suspension = json!({"status": "suspended", "reason": self.private("reason")});
        self.storing(shop, "suspend").amend(&self.licenses[1], suspension).await;
        self.storing(shop, "no change").amend(&self.licenses[0], json!({"status": "valid"})).await;
        shop.brand.search(&self.email).await.expect(200);
    }
}

async fn erase(brand: &Client, email: &str) -> Answer {
    brand.post("/brands/customers/erase", json!({"customer_email": email})).await
}

fn counts(keys: usize, licenses: usize) -> Value {
    json!({"license_keys_erased": keys, "licenses_cancelled": licenses, "memberships_erased": 0})
}

/// Answers are encrypted, so no search of a dump would find what they hold.
const ANSWERS_ABOUT_ERASED_KEYS: &str = "live.idempotency_records WHERE (outcome <> '' OR request <> '')
    AND subjects && ARRAY(SELECT id FROM read.license_keys WHERE customer_record IS NULL)";

#[tokio::test]
async fn nothing_of_an_erased_customer_is_in_a_dump_even_after_a_rebuild() {
    let shop = Shop::open().await;
    let bystander = Traces::leave(&shop, "bystander").await;
    let kept = async || {
        let sql = "SELECT record::text FROM vault.records record UNION ALL
            SELECT receipt::text FROM live.idempotency_records receipt WHERE outcome <> '' ORDER BY 1";
        shop.db().texts(sql).await
    };
    let of_others = kept().await;
    let erased = Traces::leave(&shop, "forgotten").await;
    let dump = shop.db().dump(&[]).await;
    assert!(erased.values.iter().all(|value| dump.contains(value)), "a value was never stored");

    let counted = json!({"license_keys_erased": 7, "licenses_cancelled": 6, "memberships_erased": 1, "former_staff_erased": true});
    assert_eq!(erase(&shop.brand, "Forgotten@Example.com").await.expect(200), counted);

    assert_holds_none(&shop.db().dump(&[]).await, &erased.values);
    assert_eq!(kept().await, of_others);
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_holds_none(&shop.db().dump(&[]).await, &erased.values);
    assert_eq!(shop.db().count("read.license_keys WHERE (key_record, customer_record) IS NULL").await, 7);
    assert_eq!(shop.public.standing(&bystander.licenses[0].key).await["is_valid"], true);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn the_ledger_still_verifies_against_a_checkpoint_from_before_the_erasure() {
    let shop = Shop::open().await;
    Traces::leave(&shop, "bystander").await;
    let erased = Traces::leave(&shop, "forgotten").await;
    let whole_log = "SELECT note FROM proofs.checkpoints JOIN logs USING (brand, size)";
    wait_until("the log is signed", async || !shop.db().texts(whole_log).await.is_empty()).await;
    std::fs::write(shop.ledger.folder().join("kept"), &shop.db().texts(whole_log).await[0]).unwrap();
    let verify = async || shop.ledger.run(&["audit", "verify", "--checkpoint", "kept"]).await.expect(0);

    erase(&shop.brand, &erased.email).await.expect(200);

    assert_includes(&verify().await, json!({"ok": true, "problems": []}));
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_includes(&verify().await, json!({"ok": true, "problems": []}));
}

#[tokio::test]
async fn another_brand_keeps_the_same_customer() {
    let shop = Shop::open().await;
    let rival = shop.add_rival().await;
    let theirs = rival.provision(json!({"product_slug": "theme"})).await;
    shop.brand.provision(json!({})).await;

    assert_eq!(erase(&shop.brand, CUSTOMER).await.expect(200), counts(1, 1));

    assert_eq!(rival.license(&theirs).await["status"], "valid");
    let found = rival.search(CUSTOMER).await.expect(200);
    assert_eq!(Vec::from_iter(found.list("licenses").iter().map(|license| license.text("id"))), [&theirs.id]);
}

#[tokio::test]
async fn an_erased_key_opens_nothing_on_any_node_and_cannot_be_revived() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let (key, activation) = (&license.key, other.api().activate(&license.key, &site(1)).await.expect(201));
    for client in [&shop.public, &other.api()] {
        client.status(key).await.expect(200);
    }

    erase(&shop.brand, CUSTOMER).await.expect(200);

    let events = shop.db().event_count().await;
    other.api().activate(key, &site(1)).await.refused(404, "LICENSE_NOT_FOUND");
    other.api().deactivate(key, &site(1)).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.status(key).await.refused(404, "LICENSE_NOT_FOUND");
    within_a_second("the other node forgets", async || other.api().status(key).await.status == 404).await;
    let seat = format!("/products/activations/{}", activation.text("id"));
    shop.public.delete(&seat).await.refused(404, "ACTIVATION_NOT_FOUND");
    shop.brand.try_provision(json!({"license_key": key})).await.refused(404, "LICENSE_NOT_FOUND");
    shop.brand.patch(&license.path(), json!({"status": "valid"})).await.refused(410, "ERASED");
    shop.brand.renew(&license, 30).await.refused(410, "ERASED");
    assert_eq!(shop.db().event_count().await, events);

    let shown = shop.brand.license(&license).await;
    assert_includes(&shown, json!({"status": "cancelled", "customer_email": null, "activations": []}));
    assert_ne!(shown.text("license_key_str"), key);
}

#[tokio::test]
async fn a_repeat_or_an_unknown_address_erases_nothing() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({})).await;
    let once = shop.brand.with_idempotency_key("erasure-1");
    assert_eq!(erase(&once, CUSTOMER).await.expect(200), counts(1, 1));
    let events = shop.db().event_count().await;

    for email in [CUSTOMER, "stranger@example.com"] {
        assert_eq!(erase(&shop.brand, email).await.expect(200), counts(0, 0));
    }
    erase(&shop.brand, "no address").await.invalid("customer_email");
    assert_eq!(shop.db().event_count().await, events);

    let bought_later = shop.brand.provision(json!({})).await;
    assert_eq!(erase(&once, CUSTOMER).await.expect(200), counts(1, 1));
    shop.public.status(&bought_later.key).await.expect(200);
}

#[tokio::test]
async fn a_retried_provisioning_does_not_bring_the_customer_back() {
    let shop = Shop::open().await;
    let checkout = shop.brand.with_idempotency_key("order-1");
    checkout.provision(json!({})).await;

    erase(&shop.brand, CUSTOMER).await.expect(200);

    checkout.try_provision(json!({})).await.refused(410, "ERASED");
    assert_holds_none(&shop.db().dump(&[]).await, &[CUSTOMER.to_owned()]);
}

#[tokio::test]
async fn a_customer_with_many_keys_is_erased_whole() {
    let shop = Shop::open_without_rate_limits().await;
    join_all((0..120).map(|_| shop.brand.provision(json!({})))).await;

    assert_eq!(erase(&shop.brand, CUSTOMER).await.expect(200), counts(120, 120));

    assert_eq!(shop.db().count("vault.records WHERE kind IN ('email', 'license_key')").await, 0);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn writes_that_race_an_erasure_leave_nothing_behind() {
    let shop = Shop::open_without_rate_limits().await;
    for round in 0..5 {
        let license = shop.brand.provision(json!({"seat_limit": 1000})).await;
        let activate = async |caller: usize| {
            for number in (caller..1000).step_by(8) {
                let client = shop.brand.with_idempotency_key(&format!("{round} {number}"));
                if client.activate(&license.key, &site(number)).await.status != 201 {
                    break;
                }
            }
        };

        let (_, erasure) = tokio::join!(join_all((0..8).map(activate)), erase(&shop.brand, CUSTOMER));

        assert_eq!(erasure.expect(200), counts(1, 1));
    }
    assert_eq!(shop.db().count("vault.records WHERE subject <> brand").await, 0);
    // A refusal holds nothing personal, and is far shorter than an activation.
    assert_eq!(shop.db().count(&format!("{ANSWERS_ABOUT_ERASED_KEYS} AND length(outcome) > 200")).await, 0);
}

#[tokio::test]
async fn an_answer_decided_on_another_node_is_not_stored_after_the_erasure() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    let license = shop.brand.provision(json!({})).await;
    let late = shop.brand_on(&other).with_idempotency_key("late");
    let gate = CommitGate::close(shop.db()).await;

    // It changes nothing, so it appends no event that would collide with the erasure's.
    let (erasure, answer) = tokio::join!(erase(&shop.brand, CUSTOMER), async {
        gate.wait_for_a_write().await;
        let queued = "pg_stat_activity WHERE datname = current_database() AND wait_event = 'transactionid'";
        let release = async {
            wait_until("the change waits for the erasure", async || shop.db().count(queued).await > 0).await;
            gate.open().await;
        };
        let path = license.path();
        tokio::join!(late.patch(&path, json!({"status": "valid"})), release).0
    });

    erasure.expect(200);
    answer.refused(410, "ERASED");
}

#[tokio::test]
async fn a_key_lives_on_until_the_last_member_who_uses_it_is_erased() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let organization = shop.brand.add_organization("Shared Studio").await;
    let license =
        shop.brand.provision(json!({"customer_email": OWNER, "organization_id": organization})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.brand.amend(&license, json!({"seat_limit": 5, "reason": "the-owner-asked"})).await;
    let path = format!("/licenses/{}/download", license.id);
    shop.customer(OWNER).await.get(&path).await.expect(200);

    assert_includes(
        &erase(&shop.brand, OWNER).await.expect(200),
        json!({"license_keys_erased": 0, "memberships_erased": 1}),
    );
    assert_holds_none(&shop.db().dump(&[]).await, &[OWNER, "the-owner-asked"].map(String::from));
    assert_includes(
        &shop.public.status(&license.key).await.expect(200),
        json!({"customer_email": null, "valid": true, "licenses": [{"seats_used": 1}]}),
    );
    shop.customer(MEMBER).await.get(&path).await.expect(200);
    shop.ledger.run(&["audit", "verify"]).await.expect(0);

    assert_includes(
        &erase(&shop.brand, MEMBER).await.expect(200),
        json!({"license_keys_erased": 1, "memberships_erased": 1}),
    );
    assert_holds_none(
        &shop.db().dump(&[]).await,
        &[MEMBER, "Shared Studio", &license.key, &site(1)].map(String::from),
    );
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
}

#[tokio::test]
async fn a_subscriber_is_erased_once_billing_ends_and_late_events_bring_nothing_back() {
    let shop = Shop::open_for_webhooks(&[("STRIPE_MODE", "test")]).await;
    let deal = Deal { customer: "cus_private".to_owned(), ..Deal::new("subscriber") };
    let private = ["subscriber@example.com", "cus_private", "subscriber Ltd"].map(str::to_owned);
    // Applied, of an unknown price, unreadable (with and without the address), of the other mode, and untraceable.
    let all_kinds = |month| {
        let deal = deal.in_month(month);
        let mut live = deal.invoice("paid");
        live["livemode"] = json!(true);
        [
            deal.invoice("paid"),
            Deal { price: "price_unknown", ..deal.clone() }.invoice("payment_failed"),
            with_fields(deal.checkout("paid"), json!({"payment_status": 7})),
            deal.subscription("updated", "unheard_of"),
            live,
            deal.dispute("created", "needs_response"),
        ]
    };
    let bystander = Deal::new("bystander").subscription("updated", "unheard_of");
    shop.hear(&[deal.purchase(), all_kinds(1).to_vec(), vec![bystander]].concat()).await;
    erase(&shop.brand, &private[0]).await.refused(409, "SUBSCRIPTION_STILL_BILLS");
    assert_eq!(shop.stripe_events("unapplied").await.len(), 6);

    shop.hear(&[deal.in_month(1).subscription("deleted", "canceled")]).await;
    assert_eq!(erase(&shop.brand, &private[0]).await.expect(200)["licenses_cancelled"], 1);
    assert_holds_none(&shop.db().dump(&[]).await, &private);

    shop.hear(&[deal.purchase(), all_kinds(2).to_vec()].concat()).await;
    let dump = shop.db().dump(&[]).await;
    assert_holds_none(&dump, &private);
    assert!(dump.contains("cus_bystander"));
    assert_eq!(shop.stripe_events("erased").await.len(), 6);
    assert_includes(
        &shop.license_of(&deal).await.unwrap(),
        json!({"status": "cancelled", "customer_email": null}),
    );
    assert_eq!(shop.db().count("read.licenses").await, 1);
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
}
