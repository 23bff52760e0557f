//! The set-up that most tests start from.

use serde_json::json;

use super::client::Client;
use super::database::Database;
use super::json::Fields;
use super::ledger::Ledger;
use super::node::Node;
use super::wait::within_a_second;

pub const CUSTOMER: &str = "customer@example.com";

/// One node, and the brand `acme` with the three-seat product `editor`.
pub struct Shop {
    pub ledger: Ledger,
    pub node: Node,
    pub api_key: String,
    /// Calls with the brand's API key.
    pub brand: Client,
    /// Calls with no credentials, as an installed product does.
    pub public: Client,
}

impl Shop {
    pub async fn open() -> Shop {
        Shop::open_with(&[]).await
    }

    /// For tests that send more than an honest caller would.
    pub async fn open_without_rate_limits() -> Shop {
        Shop::open_with(&[("LEDGER_RATE_LIMITS", "off")]).await
    }

    pub async fn open_with(settings: &[(&str, &str)]) -> Shop {
        let ledger = Ledger::new().await;
        Shop::open_on(settings.iter().fold(ledger, |ledger, (name, value)| ledger.with(name, value))).await
    }

    pub async fn open_on(ledger: Ledger) -> Shop {
        let node = ledger.serve().await;
        let api_key = create_brand(&ledger, &node, &["acme", "--name", "Acme"]).await;
        let (brand, public) = (node.api().with_api_key(&api_key), node.api());
        brand.add_product("editor", json!({"name": "Editor", "default_seat_limit": 3})).await;
        Shop { ledger, node, api_key, brand, public }
    }

    pub fn db(&self) -> &Database {
        self.ledger.db()
    }

    /// The brand's calls, sent to another node.
    pub fn brand_on(&self, node: &Node) -> Client {
        node.api().with_api_key(&self.api_key)
    }

    /// Calls with the key of a new brand, made with these arguments of `brand create`.
    pub async fn add_brand(&self, arguments: &[&str]) -> Client {
        self.public.with_api_key(&create_brand(&self.ledger, &self.node, arguments).await)
    }

    /// Calls with the key of a second brand, `rival`, which sells `theme`.
    pub async fn add_rival(&self) -> Client {
        let rival = self.add_brand(&["rival", "--name", "Rival"]).await;
        rival.add_product("theme", json!({"name": "Theme"})).await;
        rival
    }

    /// Calls as a customer who has signed in to `acme`.
    pub async fn customer(&self, email: &str) -> Client {
        self.public.with_token(&self.brand.token_for(email).await)
    }

    /// Calls with a new auditor key.
    pub async fn auditor(&self) -> Client {
        self.public.with_api_key(&self.brand.issue_api_key(json!({"scope": "auditor"})).await)
    }

    /// Calls with a new key for one product.
    pub async fn product_client(&self, slug: &str) -> Client {
        let request = json!({"scope": "product", "product_slug": slug});
        self.public.with_api_key(&self.brand.issue_api_key(request).await)
    }

    pub async fn restart(&mut self) {
        self.node.stop().await;
        self.replace_node().await;
    }

    /// Starts a new node, on a new port, and points `brand` and `public` at it.
    pub async fn replace_node(&mut self) {
        self.node = self.ledger.serve().await;
        self.brand = self.brand_on(&self.node);
        self.public = self.node.api();
    }
}

/// Returns the brand's API key once `node` accepts it. The command runs in another process, so the node lags behind it.
async fn create_brand(ledger: &Ledger, node: &Node, arguments: &[&str]) -> String {
    let created = ledger.run(&[&["brand", "create"], arguments].concat()).await.expect(0);
    let brand = node.api().with_api_key(created.text("api_key"));
    within_a_second("the node knows the brand", async || brand.get("/brands/products").await.status == 200)
        .await;
    created.text("api_key").to_owned()
}
