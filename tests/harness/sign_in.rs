//! Signing in by mailed code.

use serde_json::{Value, json};

use super::answer::Answer;
use super::client::Client;
use super::json::Fields;
use super::shop::Shop;

impl Client {
    pub async fn ask_for_code(&self, email: &str) -> Answer {
        self.post("/auth/code", json!({"email": email})).await
    }

    pub async fn redeem(&self, email: &str, code: &str) -> Answer {
        self.post("/auth/token", json!({"email": email, "code": code})).await
    }

    pub async fn refresh(&self, session: &Value) -> Answer {
        self.post("/auth/token", json!({"refresh_token": session.text("refresh_token")})).await
    }

    /// A request that any signed-in customer may make.
    pub async fn show_token(&self, token: &str) -> Answer {
        self.with_token(token).get("/organizations/").await
    }
}

impl Shop {
    pub async fn mailed_code(&self, email: &str) -> String {
        self.ledger
            .mail_after(email, async { self.public.ask_for_code(email).await.expect(200) })
            .await
            .code()
    }

    /// The answer of `/auth/token`.
    pub async fn sign_in(&self, email: &str) -> Value {
        self.public.redeem(email, &self.mailed_code(email).await).await.expect(200)
    }
}
