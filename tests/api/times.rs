//! How times are read and written.

use serde_json::json;

use crate::harness::Shop;

#[tokio::test]
async fn times_are_read_in_common_forms_and_written_in_utc() {
    // A node's own time zone must not matter. This one is twelve hours ahead.
    let shop = Shop::open_with(&[("TZ", "NZST-12")]).await;

    for (sent, stored) in [
        ("2090-06-15T10:30:00Z", "2090-06-15T10:30:00Z"),
        ("2090-06-15T10:30:00.000Z", "2090-06-15T10:30:00Z"),
        ("2090-06-15T10:30:00+05:30", "2090-06-15T05:00:00Z"),
        ("2090-06-15T22:30:00-08:00", "2090-06-16T06:30:00Z"),
        ("2090-06-15 10:30:00+02:00", "2090-06-15T08:30:00Z"),
        ("2090-06-15T10:30:00", "2090-06-15T10:30:00Z"),
        ("2090-06-15 10:30:00", "2090-06-15T10:30:00Z"),
        ("2090-06-15", "2090-06-15T23:59:59Z"),
        ("2020-02-29", "2020-02-29T23:59:59Z"),
        ("9999-12-31", "9999-12-31T23:59:59Z"),
    ] {
        let license = shop.brand.provision(json!({"expires_at": sent})).await;

        assert_eq!(license.answer["expires_at"], stored, "{sent}");
        assert_eq!(shop.public.standing(&license.key).await["expires_at"], stored, "{sent}");
    }
}

#[tokio::test]
async fn what_is_not_a_time_is_refused() {
    let shop = Shop::open().await;

    for sent in [
        json!(""),
        json!("tomorrow"),
        json!("15/06/2090"),
        json!("2090-02-30"),
        json!("2090-06-15T25:00:00Z"),
        json!("99999-01-01T00:00:00Z"),
        json!("+99999-01-01T00:00:00Z"),
        json!("99999-01-01"),
        json!("9999-12-31T23:59:59-12:00"),
        json!(4_000_000_000_u64),
    ] {
        shop.brand.try_provision(json!({"expires_at": sent})).await.invalid("expires_at");
    }

    assert_eq!(shop.db().count_events_of("LicenseKeyIssued").await, 0);
}

#[tokio::test]
async fn a_renewal_past_the_last_writable_year_is_refused() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "9999-12-31"})).await;

    let answer = shop.brand.renew(&license, 30).await;

    assert!([400, 409].contains(&answer.status), "{answer}");
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}
