//! Selling through Stripe, against a double of it.

mod account_check;
mod catalog;
mod changes;
mod checkout;
mod collection;
mod end_to_end;
mod onto_a_key;
mod prices;
mod reconciliation;
mod whole_purchases;

use serde_json::{Value, json};

use crate::harness::{Answer, Client, Fields, OWNER, Shop, StripeDouble, Visitor, assert_includes, merged};

const PRO: &str = "price_pro_monthly";
const ENTERPRISE: &str = "price_enterprise_monthly";
const LIFETIME: &str = "price_lifetime";

/// A shop whose default brand, `store`, has the starter plans, a one-time plan and an organization.
struct Store {
    shop: Shop,
    stripe: StripeDouble,
    brand: Client,
    organization: String,
    owner: Client,
}

impl Store {
    async fn open() -> Store {
        Store::open_with(&[]).await
    }

    async fn open_with(settings: &[(&str, &str)]) -> Store {
        let stripe = StripeDouble::start().await;
        let settings = [&stripe.settings()[..], &[("LEDGER_DEFAULT_BRAND", "store")], settings].concat();
        let shop = Shop::open_with(&settings).await;
        let brand = shop.add_brand(&["store", "--name", "Store", "--starter-plans"]).await;
        let plan = json!({"price": 199, "interval": "once", "stripe_price_id": LIFETIME});
        brand.add_product("lifetime", json!({"default_seat_limit": 2, "plan": plan})).await;
        let organization = brand.add_organization("Studio").await;
        let owner = shop.public.with_token(&brand.token_for(OWNER).await);
        Store { shop, stripe, brand, organization, owner }
    }

    /// Gives the paid session, which the ledger knows of.
    async fn subscribe(&self, seats: u32) -> Value {
        let link = checkout(&self.owner, json!({"seats": seats})).await.expect(200);
        let session = self.stripe.account().pay(link.text("session_id"));
        self.sync().await;
        session
    }

    /// Delivers Stripe's new events, and waits until each has been tried.
    async fn hear(&self) {
        self.stripe.deliver(&self.shop.public).await;
        self.shop.until_inbox_rests().await;
    }

    async fn assert_licenses(&self, expected: Value) {
        assert_includes(&self.licenses().await.into(), expected);
    }

    async fn purchase(&self, id: &str) -> Value {
        self.brand.get(&format!("/brands/purchases/{id}")).await.expect(200)
    }

    async fn stripe_events(&self, state: &str) -> Vec<Value> {
        self.brand
            .get(&format!("/brands/stripe-events?state={state}"))
            .await
            .expect(200)
            .list("events")
            .to_vec()
    }

    async fn staff(&self) -> Visitor {
        Visitor::of_console(&self.shop.node, &self.brand.issue_api_key(json!({"scope": "brand"})).await).await
    }

    async fn sync(&self) -> Value {
        self.shop.ledger.run(&["stripe", "sync"]).await.expect(0)["brands"][0].clone()
    }

    async fn current(&self) -> Value {
        self.owner.get("/subscriptions/current/").await.expect(200)
    }

    /// Oldest first.
    async fn licenses(&self) -> Vec<Value> {
        self.brand.get("/brands/licenses").await.expect(200).list("licenses").to_vec()
    }

    /// The parameters of the last request that Stripe got.
    fn last_sent(&self) -> Value {
        json!(self.stripe.account().requests.last().unwrap().parameters)
    }
}

async fn checkout(caller: &Client, changes: Value) -> Answer {
    let request = json!({
        "price_id": PRO, "seats": 5, "success_url": "https://app.example.com/done?id={CHECKOUT_SESSION_ID}&a=b",
        "cancel_url": "https://app.example.com/pricing",
    });
    caller.post("/subscriptions/checkout/", merged(request, changes)).await
}

async fn update(caller: &Client, change: Value) -> Answer {
    caller.post("/subscriptions/update/", change).await
}

async fn cancel(caller: &Client, immediately: bool) -> Answer {
    caller.post("/subscriptions/cancel/", json!({"immediately": immediately})).await
}
