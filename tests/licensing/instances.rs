//! When two instance identifiers mean the same seat.

use serde_json::json;

use crate::harness::Shop;

#[tokio::test]
async fn spellings_of_one_instance_share_a_seat_and_show_as_first_sent() {
    let shop = Shop::open().await;

    for (first, second) in [
        ("https://example.com", "http://example.com"),
        ("https://example.com", "example.com"),
        ("https://www.example.com", "https://example.com"),
        ("https://Example.COM/Blog", "HTTPS://example.com/blog"),
        ("https://example.com:443", "http://example.com:80"),
        ("https://example.com/blog/", "example.com/blog"),
        ("https://example.com/", "https://example.com"),
        ("https://bücher.example.com", "xn--bcher-kva.example.com"),
        ("http://localhost:3000/", "LOCALHOST:3000"),
        ("machine-A1", "  machine-A1 "),
    ] {
        let key = shop.brand.provision(json!({"seat_limit": 1})).await.key;
        let activation = shop.public.activate(&key, first).await.expect(201);
        assert_eq!(activation["instance_identifier"], first);

        assert_eq!(shop.public.activate(&key, second).await.expect(201), activation, "{second}");
        assert_eq!(
            shop.public.deactivate(&key, second).await.expect(200)["id"],
            activation["id"],
            "{second}"
        );
    }
}

#[tokio::test]
async fn different_instances_need_a_seat_each() {
    let shop = Shop::open().await;

    for (first, second) in [
        ("https://example.com", "https://shop.example.com"),
        ("https://example.com", "https://example.com/blog"),
        ("https://example.com/blog", "https://example.com/shop"),
        ("https://example.com", "https://example.com:8443"),
        ("https://example.com", "https://www.www.example.com"),
        ("https://example.com", "https://www2.example.com"),
        ("localhost:3000", "localhost:3001"),
        ("machine-A1", "machine-a1"),
        ("machine-A1", "machine-A1/"),
    ] {
        let key = shop.brand.provision(json!({"seat_limit": 1})).await.key;
        shop.public.activate(&key, first).await.expect(201);

        shop.public.activate(&key, second).await.refused(409, "SEAT_LIMIT_REACHED");
    }
}
