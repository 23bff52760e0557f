//! Tokens from an outside provider.

use futures::future::join_all;
use ring::hmac;
use serde_json::{Value, json};

use crate::harness::{
    CUSTOMER, Fields, IdentityProvider, Ledger, ProviderKey, Shop, jwt, seconds_from_now, tally, wait_until,
};

async fn shop_trusting(keys: &[&ProviderKey]) -> (Shop, IdentityProvider) {
    let provider = IdentityProvider::start(keys).await;
    (Shop::open_on(provider.trusted_by(&Ledger::new().await)).await, provider)
}

#[tokio::test]
async fn an_outside_token_is_the_same_customer_at_the_default_brand() {
    let (rsa, ec) = (ProviderKey::rsa("rsa"), ProviderKey::ec("ec"));
    let (shop, provider) = shop_trusting(&[&rsa, &ec]).await;
    shop.add_rival().await;
    shop.customer(CUSTOMER).await.post("/organizations/", json!({"name": "Initech"})).await.expect(201);
    let mut claims = provider.claims("Customer@Example.com");
    claims["brand"] = json!("rival");

    for key in [&rsa, &ec] {
        let answer = shop.public.show_token(&key.sign(&claims)).await.expect(200);
        assert_eq!(answer.list("organizations")[0]["name"], "Initech");
    }

    assert_eq!(provider.state().key_fetches, 1);
    let other = shop.ledger.with("LEDGER_DEFAULT_BRAND", "rival").serve().await;
    assert!(other.api().show_token(&rsa.sign(&claims)).await.expect(200).list("organizations").is_empty());
}

#[tokio::test]
async fn a_jwks_url_takes_the_place_of_discovery() {
    let key = ProviderKey::ec("only");
    let provider = IdentityProvider::start(&[&key]).await;
    let ledger = provider.trusted_by(&Ledger::new().await).with("LEDGER_OIDC_ISSUER", "urn:acme");
    let shop = Shop::open_on(ledger.with("LEDGER_OIDC_JWKS_URL", &provider.jwks_url)).await;
    let mut claims = provider.claims(CUSTOMER);
    claims["iss"] = json!("urn:acme");
    claims["aud"] = json!(["another", claims["aud"]]);
    claims["email_verified"] = json!("true");

    shop.public.show_token(&key.sign(&claims)).await.expect(200);
}

#[tokio::test]
async fn wrong_claims_are_refused_with_their_cause() {
    let key = ProviderKey::rsa("rsa");
    let (shop, provider) = shop_trusting(&[&key]).await;
    for (claim, value, cause) in [
        ("iss", json!("http://127.0.0.1/elsewhere"), "another issuer"),
        ("iss", json!("license-ledger"), "algorithm"),
        ("aud", json!("another-project"), "another audience"),
        ("aud", json!([]), "audience"),
        ("aud", Value::Null, "`aud`"),
        ("exp", json!(seconds_from_now(-2)), "expired"),
        ("exp", json!(0), "The token"),
        ("exp", json!("never"), "`exp`"),
        ("exp", Value::Null, "`exp`"),
        ("nbf", json!(seconds_from_now(600)), "not valid yet"),
        ("email_verified", json!(false), "not verified"),
        ("email_verified", json!("false"), "not verified"),
        ("email_verified", Value::Null, "not verified"),
        ("email", json!("\u{212a}ate@example.com"), "`email`"),
        ("email", Value::Null, "`email`"),
    ] {
        let mut claims = provider.claims(CUSTOMER);
        claims[claim] = value;
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());

        let message = shop.public.show_token(&key.sign(&claims)).await.refused(401, "UNAUTHORIZED");

        assert!(message.contains(cause), "{claims}: {message}");
    }
}

#[tokio::test]
async fn only_the_providers_own_signature_counts() {
    let (rsa, ec) = (ProviderKey::rsa("rsa"), ProviderKey::ec("ec"));
    let (shop, provider) = shop_trusting(&[&rsa, &ec]).await;
    let claims = provider.claims(CUSTOMER);
    let public_key = hmac::Key::new(hmac::HMAC_SHA256, rsa.public_bytes());

    for token in [
        jwt(json!({"alg": "none", "kid": "rsa"}), &claims, |_| Vec::new()),
        jwt(json!({"alg": "RS256", "kid": "rsa"}), &claims, |_| Vec::new()),
        jwt(json!({"alg": "HS256", "kid": "rsa"}), &claims, |message| {
            hmac::sign(&public_key, message).as_ref().to_vec()
        }),
        ProviderKey::ec("ec").sign(&claims),
        ProviderKey::ec("rsa").sign(&claims),
        ProviderKey::rsa("ec").sign(&claims),
    ] {
        shop.public.show_token(&token).await.refused(401, "UNAUTHORIZED");
    }
}

#[tokio::test]
async fn a_new_key_is_fetched_at_once_but_made_up_ones_cannot_flood_the_provider() {
    let (old, new) = (ProviderKey::ec("old"), ProviderKey::ec("new"));
    let (shop, provider) = shop_trusting(&[&old]).await;
    let (by_old, by_new) = (old.sign(&provider.claims(CUSTOMER)), new.sign(&provider.claims(CUSTOMER)));
    shop.public.show_token(&by_old).await.expect(200);

    provider.publish(&[&new]);

    assert_eq!(tally(&join_all((0..16).map(|_| shop.public.show_token(&by_new))).await), ["16 x 200"]);
    assert_eq!(provider.state().key_fetches, 2);
    let started = std::time::Instant::now();
    for _ in 0..50 {
        shop.public.show_token(&by_old).await.refused(401, "UNAUTHORIZED");
    }
    assert!(provider.state().key_fetches as u64 <= 7 + started.elapsed().as_secs() / 10);
    shop.public.show_token(&by_new).await.expect(200);
}

#[tokio::test]
async fn an_outage_is_503_unless_the_key_is_known() {
    let (known, unknown) = (ProviderKey::ec("known"), ProviderKey::ec("unknown"));
    let (shop, provider) = shop_trusting(&[&known]).await;
    let show = async |key: &ProviderKey| shop.public.show_token(&key.sign(&provider.claims(CUSTOMER))).await;
    provider.state().max_age = 0;

    provider.state().is_down = true;
    show(&known).await.refused(503, "UNAVAILABLE");
    shop.customer(CUSTOMER).await.get("/organizations/").await.expect(200);
    provider.state().is_down = false;
    show(&known).await.expect(200);
    provider.state().is_down = true;
    show(&known).await.expect(200);
    show(&unknown).await.refused(503, "UNAVAILABLE");

    provider.publish(&[&unknown]);
    provider.state().is_down = false;
    wait_until("the withdrawn key is refused", async || show(&known).await.status == 401).await;
}
