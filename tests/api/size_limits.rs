//! Each size limit, at its edge.

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::{Shop, site};

const BODY_BYTES_MAX: usize = 1024 * 1024;
const METADATA_BYTES_MAX: usize = 16 * 1024;

/// Returns the raw answer. A server may answer and hang up before it has read an oversized body, and an
/// HTTP client would then report its failed write instead of that answer.
async fn post_raw_activation(shop: &Shop, framing: &str, body: &str) -> String {
    let request = format!(
        "POST /api/v1/products/activations HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\
         Content-Type: application/json\r\n{framing}\r\n\r\n{body}"
    );
    let mut stream = TcpStream::connect(shop.node.address()).await.unwrap();
    let (mut reader, mut writer) = stream.split();
    let mut answer = Vec::new();
    let _ = tokio::join!(writer.write_all(request.as_bytes()), reader.read_to_end(&mut answer));
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn a_body_may_be_one_mebibyte_whether_or_not_it_declares_its_length() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    for (size, expected) in [
        (BODY_BYTES_MAX + 1, ["HTTP/1.1 413", "PAYLOAD_TOO_LARGE"]),
        (BODY_BYTES_MAX, ["HTTP/1.1 201", "activated_at"]),
    ] {
        let request = json!({"license_key": license.key, "instance_identifier": site(size)}).to_string();
        let body = " ".repeat(size - request.len()) + &request;
        for (framing, body) in [
            ("Transfer-Encoding: chunked".to_owned(), format!("{size:x}\r\n{body}\r\n0\r\n\r\n")),
            (format!("Content-Length: {size}"), body),
        ] {
            let answer = post_raw_activation(&shop, &framing, &body).await;
            assert!(expected.iter().all(|part| answer.contains(part)), "{size} bytes, {framing}: {answer}");
        }
    }

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned", "LicenseActivated"]);
}

#[tokio::test]
async fn metadata_may_be_16_kibibytes_and_16_levels_deep() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let of_size = |bytes: usize| json!({"a": "x".repeat(bytes - r#"{"a":""}"#.len())});
    let of_depth = |levels: usize| (0..levels).fold(Value::Null, |inner, _| json!({"a": inner}));

    for (number, largest, too_large) in
        [(1, of_size(METADATA_BYTES_MAX), of_size(METADATA_BYTES_MAX + 1)), (2, of_depth(16), of_depth(17))]
    {
        shop.public
            .activate_with(&key, &site(number), json!({"metadata": too_large}))
            .await
            .invalid("metadata");

        let activation = shop.public.activate_with(&key, &site(number), json!({"metadata": largest})).await;
        assert_eq!(activation.expect(201)["metadata"], largest);
    }
}

#[tokio::test]
async fn nesting_that_would_overflow_a_stack_is_refused() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let nested = r#"{"a":"#.repeat(100_000) + "1" + &"}".repeat(100_000);
    let body =
        format!(r#"{{"license_key": "{}", "instance_identifier": "a", "metadata": {nested}}}"#, license.key);

    shop.public
        .send("POST", "/products/activations", Some(body.into()))
        .await
        .refused(400, "INVALID_REQUEST");

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn an_identifier_may_be_500_characters_however_many_bytes_they_take() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;

    for character in ["x", "🔑"] {
        shop.public.activate(&key, &character.repeat(501)).await.invalid("instance_identifier");

        let longest = character.repeat(500);
        assert_eq!(shop.public.activate(&key, &longest).await.expect(201)["instance_identifier"], longest);
    }
}

#[tokio::test]
async fn a_license_key_may_be_500_characters() {
    let shop = Shop::open().await;

    shop.public.activate(&"K".repeat(500), &site(1)).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.activate(&"K".repeat(501), &site(1)).await.invalid("license_key");
    shop.public.status(&"K".repeat(500)).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.status(&"K".repeat(501)).await.invalid("key");
}

#[tokio::test]
async fn an_email_may_be_254_characters() {
    let shop = Shop::open().await;
    let label = "d".repeat(59);
    let domain = format!("@{label}.{label}.{label}.example.com");
    let of_length = |length: usize| "c".repeat(length - domain.len()) + &domain;

    shop.brand.try_provision(json!({"customer_email": of_length(255)})).await.invalid("customer_email");

    let license = shop.brand.provision(json!({"customer_email": of_length(254)})).await;
    assert_eq!(license.answer["customer_email"], of_length(254));
}
