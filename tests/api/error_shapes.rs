//! The customers' routes answer flat errors, and all others nested ones.

use serde_json::json;

use crate::harness::{Ledger, UNKNOWN_KEY};

#[tokio::test]
async fn errors_that_no_handler_makes_have_their_routes_shape() {
    let node = Ledger::new().await.serve().await;
    let too_large = async |path: &str| node.api().send("POST", path, Some(vec![b' '; 2 << 20])).await;
    let (code, message) = ("PAYLOAD_TOO_LARGE", "The body must have at most 1048576 bytes");

    for path in
        ["/auth/code", "/organizations/", "/licenses/validate/", "/license/validate", "/subscriptions/update"]
    {
        assert_eq!(too_large(path).await.expect(413), json!({"error": message, "code": code}), "{path}");
    }
    for path in [
        "/brands/organizations",
        "/brands/tokens",
        "/products/tokens",
        &format!("/licenses/{UNKNOWN_KEY}/status/"),
    ] {
        assert_eq!(
            too_large(path).await.expect(413),
            json!({"error": {"code": code, "message": message}}),
            "{path}"
        );
    }
    node.api().get("/auth/nowhere").await.refused(404, "NOT_FOUND");
}
