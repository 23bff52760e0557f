//! Mailed codes and refresh tokens.

use futures::future::join_all;
use serde_json::json;

use super::privacy::assert_holds_none;
use crate::harness::{CUSTOMER, Fields, Shop, assert_includes, claims_of, tally, wait_until};

fn another_than(code: &str, step: u32) -> String {
    format!("{:06}", (code.parse::<u32>().unwrap() + step) % 1_000_000)
}

#[tokio::test]
async fn a_mailed_code_signs_in_once() {
    let shop = Shop::open().await;
    let code = shop.mailed_code(CUSTOMER).await;

    shop.public.redeem("other@example.com", &code).await.refused(401, "UNAUTHORIZED");
    let session = shop.public.redeem(" Customer@Example.com", &format!("{code}\n")).await.expect(200);

    assert_eq!(session["expires_in"], 3600);
    assert_includes(&claims_of(session.text("token")), json!({"brand": "acme", "sub": CUSTOMER}));
    shop.public.show_token(session.text("token")).await.expect(200);
    shop.public.redeem(CUSTOMER, &code).await.refused(401, "UNAUTHORIZED");
}

#[tokio::test]
async fn a_customer_and_a_stranger_get_the_same_answers() {
    let shop = Shop::open().await;
    shop.brand.provision(json!({})).await;
    let answers = async |email| {
        [
            shop.public.redeem(email, "x").await,
            shop.public.ask_for_code(email).await,
            shop.public.redeem(email, "x").await,
        ]
        .map(|answer| (answer.status, answer.text))
    };

    assert_eq!(answers(CUSTOMER).await, answers("stranger@example.com").await);
}

#[tokio::test]
async fn a_code_goes_to_the_address_as_it_is_compared() {
    let shop = Shop::open().await;

    let asking = async { shop.public.ask_for_code("Kate@Example.com").await.expect(200) };

    shop.ledger.mail_after("kate@example.com", asking).await;
}

#[tokio::test]
async fn an_address_that_would_pass_for_another_gets_no_token() {
    let shop = Shop::open().await;
    let with_kelvin_sign = "\u{212a}ate@example.com";

    shop.public.ask_for_code(with_kelvin_sign).await.invalid("email");
    shop.brand.post("/brands/tokens", json!({"email": with_kelvin_sign})).await.invalid("email");
}

#[tokio::test]
async fn the_fifth_wrong_try_locks_a_code_and_a_new_code_replaces_it() {
    let shop = Shop::open().await;
    for (wrong_tries, status) in [(5, 401), (4, 200)] {
        let code = shop.mailed_code(CUSTOMER).await;
        for step in 1..=wrong_tries {
            shop.public.redeem(CUSTOMER, &another_than(&code, step)).await.refused(401, "UNAUTHORIZED");
        }
        shop.public.redeem(CUSTOMER, &code).await.expect(status);
    }

    let (earlier, later) = (shop.mailed_code(CUSTOMER).await, shop.mailed_code(CUSTOMER).await);
    shop.public.redeem(CUSTOMER, &earlier).await.expect(if earlier == later { 200 } else { 401 });
}

#[tokio::test]
async fn racing_nodes_allow_five_tries_one_use_and_one_refresh() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    let nodes = [shop.public.clone(), other.api()];
    let racers = || nodes.iter().cycle().take(32);

    let code = shop.mailed_code(CUSTOMER).await;
    let wrong = another_than(&code, 1);
    assert_eq!(
        tally(&join_all(racers().map(|node| node.redeem(CUSTOMER, &wrong))).await),
        ["32 x 401 UNAUTHORIZED"]
    );
    assert_eq!(shop.db().texts("SELECT tries::text FROM live.mailed_codes").await, ["5"]);

    let code = shop.mailed_code(CUSTOMER).await;
    let answers = join_all(racers().map(|node| node.redeem(CUSTOMER, &code))).await;
    assert_eq!(tally(&answers), ["1 x 200", "31 x 401 UNAUTHORIZED"]);

    let session = shop.sign_in(CUSTOMER).await;
    let answers = join_all(racers().map(|node| node.refresh(&session))).await;
    assert_eq!(tally(&answers), ["1 x 200", "31 x 401 UNAUTHORIZED"]);
}

#[tokio::test]
async fn mails_to_one_address_are_bounded_across_nodes_even_without_rate_limits() {
    let shop = Shop::open_with(&[("LEDGER_BUDGET_CODES", "3"), ("LEDGER_RATE_LIMITS", "off")]).await;
    let mut other = shop.ledger.serve().await;
    let nodes = [shop.public.clone(), other.api()];

    let answers = join_all(nodes.iter().cycle().take(16).map(|node| node.ask_for_code(CUSTOMER))).await;

    assert_eq!(tally(&answers), ["3 x 200", "13 x 429 RATE_LIMITED"]);
    assert_eq!(shop.public.ask_for_code("CUSTOMER@example.com").await.header("retry-after"), "28800");
    shop.mailed_code("other@example.com").await;
    other.stop().await;
    wait_until("three mails are written", async || shop.ledger.mails_to(CUSTOMER).len() == 3).await;

    shop.db()
        .execute("UPDATE live.mailed_codes SET refilled_at = refilled_at - interval '8 hours'")
        .await
        .unwrap();
    shop.sign_in(CUSTOMER).await;
    shop.public.ask_for_code(CUSTOMER).await.refused(429, "RATE_LIMITED");
}

#[tokio::test]
async fn one_client_cannot_mail_many_addresses() {
    let shop =
        Shop::open_with(&[("LEDGER_BUDGET_CODE_REQUESTS", "2"), ("LEDGER_TRUSTED_PROXIES", "127.0.0.1")])
            .await;
    let from = |address| shop.public.with_header("x-forwarded-for", address);

    for email in ["a@example.com", "b@example.com"] {
        from("192.0.2.1").ask_for_code(email).await.expect(200);
    }

    from("192.0.2.1").ask_for_code("c@example.com").await.refused(429, "RATE_LIMITED");
    from("192.0.2.2").ask_for_code("c@example.com").await.expect(200);
}

#[tokio::test]
async fn a_code_signs_in_to_the_brand_that_mailed_it() {
    let shop = Shop::open().await;
    shop.add_rival().await;
    let asking = async {
        shop.public.post("/auth/code", json!({"email": CUSTOMER, "brand": "rival"})).await.expect(200)
    };
    let mail = shop.ledger.mail_after(CUSTOMER, asking).await;
    assert_eq!(mail.subject, format!("{} is your code for Rival", mail.code()));

    let elsewhere = json!({"email": CUSTOMER, "code": mail.code(), "brand": "acme"});
    shop.public.post("/auth/token", elsewhere).await.refused(401, "UNAUTHORIZED");
    let at_acme = shop.sign_in(CUSTOMER).await;
    let at_rival = shop.public.redeem(CUSTOMER, &mail.code()).await.expect(200);

    for (session, brand) in [(at_acme, "acme"), (at_rival, "rival")] {
        let refreshed = shop.public.refresh(&session).await.expect(200);
        assert_eq!(
            [session, refreshed].map(|session| claims_of(session.text("token"))["brand"].clone()),
            [brand; 2]
        );
    }
    let other = shop.ledger.with("LEDGER_DEFAULT_BRAND", "rival").serve().await;
    let asking = async { other.api().ask_for_code(CUSTOMER).await.expect(200) };
    assert!(shop.ledger.mail_after(CUSTOMER, asking).await.subject.ends_with("Rival"));
}

#[tokio::test]
async fn a_reused_refresh_token_revokes_its_family_and_no_other() {
    let shop = Shop::open().await;
    let (first, other_device) = (shop.sign_in(CUSTOMER).await, shop.sign_in(CUSTOMER).await);
    let second = shop.public.refresh(&first).await.expect(200);
    let third = shop.public.refresh(&second).await.expect(200);
    shop.public.show_token(third.text("token")).await.expect(200);

    shop.public.refresh(&first).await.refused(401, "UNAUTHORIZED");

    shop.public.refresh(&third).await.refused(401, "UNAUTHORIZED");
    let other_device = shop.public.refresh(&other_device).await.expect(200);
    assert_eq!(shop.public.post("/auth/sign-out", other_device.clone()).await.status, 204);
    shop.public.refresh(&other_device).await.refused(401, "UNAUTHORIZED");
}

#[tokio::test]
async fn what_has_expired_is_refused_and_then_swept() {
    let mut shop = Shop::open().await;
    let (session, code) = (shop.sign_in(CUSTOMER).await, shop.mailed_code(CUSTOMER).await);
    shop.sign_in("gone@example.com").await;
    let pass = "UPDATE live.mailed_codes SET expires_at = expires_at - interval '10 minutes';
        UPDATE live.mailed_codes SET refilled_at = now() WHERE code IS NULL;
        UPDATE live.refresh_tokens SET expires_at = expires_at - interval '30 days'";
    shop.db().execute(pass).await.unwrap();

    shop.public.redeem(CUSTOMER, &code).await.refused(401, "UNAUTHORIZED");
    shop.public.refresh(&session).await.refused(401, "UNAUTHORIZED");

    let current = shop.sign_in("current@example.com").await;
    shop.restart().await;
    wait_until("old rows go", async || shop.db().count("live.refresh_tokens").await == 1).await;
    assert_eq!(shop.db().count("live.mailed_codes").await, 2, "a row stays while it counts mails");
    shop.public.refresh(&current).await.expect(200);
}

#[tokio::test]
async fn neither_the_database_nor_the_log_holds_a_credential() {
    let mut shop = Shop::open_with(&[("LEDGER_LOG", "debug")]).await;
    let (session, code) = (shop.sign_in(CUSTOMER).await, shop.mailed_code(CUSTOMER).await);
    shop.public.show_token(session.text("token")).await.expect(200);
    let random_part = session.text("refresh_token").trim_start_matches("refresh_");
    let secrets = [session.text("token"), &random_part[..32], &random_part[32..]].map(str::to_owned);

    assert_holds_none(&shop.db().dump(&[]).await, &secrets);

    shop.node.stop().await;
    assert_holds_none(&shop.node.log(), &[&secrets[..], &[CUSTOMER.to_owned()]].concat());
    std::fs::remove_file(shop.ledger.folder().join("data/keys/codes.key")).unwrap();
    shop.replace_node().await;
    shop.public.redeem(CUSTOMER, &code).await.refused(401, "UNAUTHORIZED");
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let shop = Shop::open().await;
    for (path, request, field) in [
        ("/auth/code", json!({}), "email"),
        ("/auth/code/", json!({"email": "a@example.com\r\nBcc: b@example.com"}), "email"),
        ("/auth/code", json!({"email": CUSTOMER, "brand": "a\0"}), "brand"),
        ("/auth/token", json!({"email": CUSTOMER}), "code"),
        ("/auth/token", json!({"code": "123456"}), "email"),
        ("/auth/token", json!({"email": CUSTOMER, "code": "1", "refresh_token": "2"}), "refresh_token"),
    ] {
        shop.public.post(path, request).await.invalid(field);
    }
    shop.public
        .post("/auth/code", json!({"email": CUSTOMER, "brand": "nobody"}))
        .await
        .refused(404, "BRAND_NOT_FOUND");
    shop.public.refresh(&json!({"refresh_token": "refresh_é"})).await.refused(401, "UNAUTHORIZED");
    let wrong_method = shop.public.get("/auth/code").await;
    wrong_method.refused(405, "METHOD_NOT_ALLOWED");
    assert_eq!(wrong_method.header("allow"), "POST");
}

#[tokio::test]
async fn an_erasure_takes_codes_refresh_tokens_and_mail_files_at_its_brand_alone() {
    let shop = Shop::open().await;
    shop.add_rival().await;
    let (session, code) = (shop.sign_in(CUSTOMER).await, shop.mailed_code(CUSTOMER).await);
    let bystander = shop.sign_in("bystander@example.com").await;
    let asking = async {
        shop.public.post("/auth/code", json!({"email": CUSTOMER, "brand": "rival"})).await.expect(200)
    };
    let from_rival = shop.ledger.mail_after(CUSTOMER, asking).await;

    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": "Customer@example.com"}))
        .await
        .expect(200);

    assert_eq!(
        (shop.db().count("live.mailed_codes").await, shop.db().count("live.refresh_tokens").await),
        (2, 1)
    );
    assert_eq!([CUSTOMER, "bystander@example.com"].map(|email| shop.ledger.mails_to(email).len()), [1, 1]);
    shop.public.refresh(&session).await.refused(401, "UNAUTHORIZED");
    shop.public.redeem(CUSTOMER, &code).await.refused(401, "UNAUTHORIZED");
    shop.public.redeem(CUSTOMER, &from_rival.code()).await.expect(200);
    shop.public.refresh(&bystander).await.expect(200);
}
