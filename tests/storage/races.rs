//! Simultaneous requests through two server processes.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{Answer, Client, Fields, Metrics, Node, Shop, site, tally};

const RACERS: usize = 64;
const ROUNDS: usize = 10;

struct TwoNodes {
    shop: Shop,
    other_node: Node,
}

impl TwoNodes {
    async fn new() -> TwoNodes {
        let shop = Shop::open_without_rate_limits().await;
        shop.brand.add_product("unlimited", json!({})).await;
        TwoNodes { other_node: shop.ledger.serve().await, shop }
    }

    /// Sends all racers' requests at once, half through each node.
    async fn race(&self, request: impl AsyncFn(&Client, usize) -> Answer) -> Vec<Answer> {
        let clients = [self.shop.brand.clone(), self.shop.brand_on(&self.other_node)];
        join_all((0..RACERS).map(|racer| request(&clients[racer % 2], racer))).await
    }
}

#[tokio::test]
async fn exactly_three_of_64_sites_get_the_three_seats_every_time() {
    let nodes = TwoNodes::new().await;

    for _ in 0..ROUNDS {
        let license = nodes.shop.brand.provision(json!({})).await;

        let answers =
            nodes.race(async |client, racer| client.activate(&license.key, &site(racer)).await).await;

        assert_eq!(tally(&answers), ["3 x 201", "61 x 409 SEAT_LIMIT_REACHED"]);
    }
    assert_eq!(nodes.shop.db().count_events_of("LicenseActivated").await, 3 * ROUNDS);
    nodes.shop.assert_consistent().await;
}

#[tokio::test]
async fn all_64_sites_get_a_seat_of_an_unlimited_license() {
    let nodes = TwoNodes::new().await;

    for _ in 0..ROUNDS {
        let license = nodes.shop.brand.provision(json!({"product_slug": "unlimited"})).await;

        let answers =
            nodes.race(async |client, racer| client.activate(&license.key, &site(racer)).await).await;

        assert_eq!(tally(&answers), ["64 x 201"]);
        for (racer, answer) in answers.iter().enumerate() {
            assert_eq!(answer.expect(201)["instance_identifier"], site(racer));
        }
    }
    assert_eq!(nodes.shop.db().count_events_of("LicenseActivated").await, RACERS * ROUNDS);
    nodes.shop.assert_consistent().await;
}

#[tokio::test]
async fn one_site_racing_itself_takes_one_seat_and_frees_it_once() {
    let nodes = TwoNodes::new().await;
    let license = nodes.shop.brand.provision(json!({})).await;

    let taken = nodes.race(async |client, _| client.activate(&license.key, &site(1)).await).await;
    let freed = nodes.race(async |client, _| client.deactivate(&license.key, &site(1)).await).await;

    for (answers, status) in [(taken, 201), (freed, 200)] {
        for answer in &answers {
            assert_eq!(answer.expect(status), answers[0].expect(status));
        }
    }
    let history = nodes.shop.db().history(&license).await;
    assert_eq!(history, ["LicenseProvisioned", "LicenseActivated", "LicenseDeactivated"]);
}

#[tokio::test]
async fn no_site_is_activated_after_the_suspension_that_raced_it() {
    let nodes = TwoNodes::new().await;
    let license = nodes.shop.brand.provision(json!({"product_slug": "unlimited"})).await;

    let answers = nodes
        .race(async |client, racer| match racer {
            32 => client.patch(&license.path(), json!({"status": "suspended"})).await,
            _ => client.activate(&license.key, &site(racer)).await,
        })
        .await;

    let count = |outcome: &str| answers.iter().filter(|answer| answer.outcome() == outcome).count();
    assert_eq!(count("201") + count("403 LICENSE_SUSPENDED"), RACERS - 1, "{:?}", tally(&answers));
    let activations = vec!["LicenseActivated"; count("201")];
    let expected = [&["LicenseProvisioned"], activations.as_slice(), &["LicenseSuspended"]].concat();
    assert_eq!(nodes.shop.db().history(&license).await, expected);
}

#[tokio::test]
async fn racing_renewals_all_count() {
    let nodes = TwoNodes::new().await;
    let license = nodes.shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;

    let answers = nodes.race(async |client, _| client.renew(&license, 1).await).await;

    let expiries = answers.iter().map(|answer| answer.expect(200).text("expires_at").to_owned());
    assert_eq!(expiries.max().unwrap(), "2090-03-06T00:00:00Z");
}

#[tokio::test]
async fn a_product_and_its_license_on_a_key_are_each_made_once() {
    let nodes = TwoNodes::new().await;
    let key = nodes.shop.brand.provision(json!({})).await.key;
    let product = json!({"slug": "suite", "name": "Suite"});
    let terms = json!({"license_key": key, "product_slug": "suite"});

    let products = nodes.race(async |client, _| client.post("/brands/products", product.clone()).await).await;
    let licenses = nodes.race(async |client, _| client.try_provision(terms.clone()).await).await;

    assert_eq!(tally(&products), ["1 x 201", "63 x 409 PRODUCT_ALREADY_EXISTS"]);
    assert_eq!(tally(&licenses), ["1 x 201", "63 x 409 LICENSE_ALREADY_EXISTS"]);
    nodes.shop.assert_consistent().await;
}

#[tokio::test]
async fn a_write_that_postgres_rejects_fails_none_of_the_writes_committed_with_it() {
    let nodes = TwoNodes::new().await;
    let rejection = "ALTER TABLE read.licenses ADD CHECK (seat_limit <> 13)";
    nodes.shop.db().execute(rejection).await.unwrap();

    let answers =
        nodes.race(async |client, racer| client.try_provision(json!({"seat_limit": racer + 1})).await).await;

    let failed = answers.iter().enumerate().filter(|(_, answer)| answer.status != 201);
    assert_eq!(failed.map(|(racer, _)| racer + 1).collect::<Vec<_>>(), [13], "{:?}", tally(&answers));
    assert_eq!(nodes.shop.db().count_events_of("LicenseKeyIssued").await, RACERS - 1);
    nodes.shop.assert_consistent().await;
}

#[tokio::test]
async fn a_claim_that_is_taken_fails_only_its_own_write() {
    let shop = Shop::open().await;
    let always_taken = "CREATE FUNCTION taken() RETURNS trigger LANGUAGE plpgsql
            AS $$BEGIN RAISE unique_violation USING CONSTRAINT = 'records_claim'; END$$;
        CREATE TRIGGER taken BEFORE INSERT ON vault.records
            FOR EACH ROW WHEN (NEW.value = '20@example.com') EXECUTE FUNCTION taken()";
    shop.db().execute(always_taken).await.unwrap();

    let order = |number| shop.brand.try_provision(json!({"customer_email": format!("{number}@example.com")}));
    let answers = join_all((0..40).map(order)).await;

    // Provisioning generates its keys, so it has no answer of its own for one that stays taken.
    assert_eq!(tally(&answers), ["39 x 201", "1 x 500 INTERNAL_ERROR"]);
    assert!(shop.node.log().contains("the Vault claim is already taken"), "{}", shop.node.log());
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn requests_that_wait_for_a_brand_share_its_reading() {
    let shop = Shop::open().await;
    let readings = async || {
        Metrics::of(&shop.node).await.count("ledger_db_query_duration_seconds_count", &[("query", "stream")])
    };
    let list_at_once = || join_all((0..64).map(|_| shop.brand.get("/brands/products")));
    // Opens the connections, so that the next requests arrive together.
    list_at_once().await;
    shop.brand.add_product("theme", json!({})).await;
    let before = readings().await;

    for answer in list_at_once().await {
        assert_eq!(answer.expect(200)["products"].as_array().unwrap().len(), 2);
    }

    // The writer marks the brand as changed, and so does the follower.
    let read = readings().await - before;
    assert!((1..=4).contains(&read), "the brand was read {read} times");
}
