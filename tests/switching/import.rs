use std::process::Stdio;

use serde_json::json;

use super::{EDD, counts, differences, edd_key};
use crate::harness::{CUSTOMER, Fields, Shop, assert_includes, hidden, wait_until};

#[tokio::test]
async fn an_edd_export_arrives_as_it_stood_and_only_once() {
    let shop = Shop::for_edd().await;
    shop.brand.patch("/brands/settings", json!({"mail_customers": true})).await.expect(200);
    let events = shop.db().event_count().await;

    assert_eq!(counts(&shop.import(EDD, &["--dry-run"]).await.expect(0)), [8, 0, 0]);
    assert_eq!(shop.db().event_count().await, events);
    assert_eq!(counts(&shop.import(EDD, &[]).await.expect(0)), [8, 0, 0]);

    for (id, expected) in [
        (
            101,
            json!({"is_valid": true, "expires_at": "2036-03-01T23:59:59Z", "seats_total": 1, "seats_used": 1}),
        ),
        (103, json!({"product_slug": "seo", "expires_at": null, "seats_total": null, "seats_used": 2})),
        (104, json!({"is_valid": true, "seats_used": 0})),
        (105, json!({"status": "valid", "is_expired": true, "seats_used": 1})),
        (106, json!({"status": "suspended", "seats_used": 1})),
        (107, json!({"seats_total": 1, "seats_used": 2})),
    ] {
        assert_includes(&shop.public.status(edd_key(id)).await.expect(200)["licenses"][0], expected);
    }
    shop.public.status(&edd_key(107).to_lowercase()).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.activate(edd_key(103), "https://www.Bücher.example.com").await.expect(201);
    assert_eq!(shop.ledger.verified(&[]).await["imported_activations"], 12);
    let story = shop.brand.get(&format!("/audit/license-keys/{}/events", edd_key(101))).await.expect(200);
    assert!(
        story["events"][1]
            .text("summary")
            .contains("from Easy Digital Downloads, where it was created on 2025-03-01")
    );
    shop.brand
        .get(&format!("/audit/license-keys/{}?at=2025-06-01", edd_key(101)))
        .await
        .refused(404, "LICENSE_NOT_FOUND");

    shop.brand.post(&format!("/brands/license-keys/{}/rotate", edd_key(104)), json!({})).await.expect(200);
    shop.public.deactivate(edd_key(101), "example.com").await.expect(200);
    let events = shop.db().event_count().await;
    assert_eq!(counts(&shop.import(EDD, &[]).await.expect(0)), [0, 8, 0]);
    assert_eq!(shop.db().event_count().await, events);

    // Mails go in the order of the log.
    shop.ledger.mail_after(CUSTOMER, shop.brand.provision(json!({}))).await;
    assert!(shop.ledger.mails_to("sean@example.com").is_empty());
    shop.brand
        .post("/brands/customers/erase", json!({"customer_email": "sean@example.com"}))
        .await
        .expect(200);
    assert!(!shop.db().dump(&[]).await.contains("Neill"));
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_later_export_changes_no_license_and_tells_how_each_differs() {
    let shop = Shop::open().await;
    let import = async |rows: &str| {
        let header = "license_key,customer_email,product_slug,status,expires_at,seat_limit,sites";
        shop.import(format!("{header}\n{}", rows.replace('@', ",a@example.com,editor,")), &[]).await.expect(0)
    };
    let first = String::from_iter(
        ["A", "B", "C", "D", "a"].map(|key| format!("{key}@valid,2036-01-31,2,one.example.com\n")),
    );
    import(&first).await;
    shop.brand.post("/brands/license-keys/B/rotate", json!({})).await.expect(200);
    let events = shop.db().event_count().await;
    assert_eq!(differences(&import(&first).await), json!([]));

    let later = import(
        "A@suspended,2037-01-31,2,one.example.com\n\
        B@valid,lifetime,,https://www.one.example.com/\n\
        C@valid,2036-01-31,0,\n\
        D@valid,2036-01-31,2,one.example.com www.one.example.com two.example.com\n\
        a@valid,2036-01-31,2,one.example.com",
    )
    .await;

    assert_eq!(
        differences(&later),
        json!([
            [2, "status", "suspended", "valid"],
            [2, "expires_at", "2037-01-31T23:59:59Z", "2036-01-31T23:59:59Z"],
            [3, "expires_at", null, "2036-01-31T23:59:59Z"],
            [4, "seat_limit", null, 2],
            [4, "sites", 0, 1],
            [5, "sites", 1, 0],
        ])
    );
    assert_eq!((counts(&later), shop.db().event_count().await), ([0, 5, 0], events));
    let license =
        shop.brand.get(&format!("/brands/licenses/{}", later["differences"][0].text("license_id"))).await;
    assert_eq!(license.expect(200)["license_key_str"], "A");
}

#[tokio::test]
async fn a_license_that_moved_to_another_product_is_not_granted_twice() {
    let shop = Shop::for_edd().await;
    shop.import(EDD, &[]).await.expect(0);

    let later = shop.import(EDD.replacen("Acme Forms", "seo", 1), &[]).await.expect(0);

    assert_eq!(
        (counts(&later), differences(&later)),
        ([0, 8, 0], json!([[2, "product_slug", "seo", "forms"]]))
    );
}

#[tokio::test]
async fn activations_without_their_sites_are_counted_in_a_note() {
    let shop = Shop::for_edd().await;
    let report = shop.import(EDD.replacen("\"example.com/\"", "\"\"", 1), &["--dry-run"]).await.expect(0);
    assert!(report["notes"].to_string().contains("sites: 1, the first on line 2"), "{report}");
}

#[tokio::test]
async fn woocommerce_needs_a_map_to_addresses_and_skips_its_stock() {
    let shop = Shop::open().await;
    shop.brand.add_product("forms", json!({"external_ids": {"woocommerce_product_id": 311}})).await;
    let (newer, older) = (include_str!("samples/lmfwc.csv"), include_str!("samples/lmfwc-2.1.csv"));
    let orders =
        [5001, 5002, 5003, 4107, 901, 902, 903].map(|order| format!("{order};buyer{order}@example.com\n"));
    shop.put_file("orders", format!("Order ID;Billing Email\n{}", orders.concat()));
    let options = ["--emails", "orders", "--product", "editor"];

    assert!(
        shop.import(newer, &options[2..]).await.expect(1)["problems"][0].text("cause").contains("--emails")
    );
    assert!(
        shop.import(newer, &options[..2]).await.expect(1)["problems"][0]
            .text("cause")
            .contains("woocommerce_product_id")
    );
    assert_eq!(counts(&shop.import(newer, &options).await.expect(0)), [5, 0, 2]);
    assert_eq!(counts(&shop.import(older, &options).await.expect(0)), [3, 0, 2]);

    for (key, email, expected) in [
        (
            "WOO-4F7K-92QD-LM3X",
            "buyer5001@example.com",
            json!({"product_slug": "editor", "seats_total": 3, "expires_at": "2036-02-27T10:15:00Z"}),
        ),
        ("woo_3m8t17kdxw4e", "buyer5002@example.com", json!({"product_slug": "forms", "seats_total": null})),
        ("OLD-7A1C-33EK-58MN", "buyer901@example.com", json!({"seats_total": 3, "expires_at": null})),
    ] {
        assert_includes(
            &shop.public.status(key).await.expect(200),
            json!({"customer_email": email, "licenses": [expected]}),
        );
    }
    shop.public.status("WOO-6X5C-48AF-RT2M").await.refused(404, "LICENSE_NOT_FOUND");
}

#[tokio::test]
async fn one_problem_stops_everything_and_each_names_its_line() {
    let shop = Shop::open().await;
    let theirs = shop.add_rival().await.provision(json!({"product_slug": "theme"})).await.key;
    let ours = shop.brand.provision(json!({})).await.key;
    let rows = [
        ("GOOD,a@example.com,editor,,,", ""),
        ("1.23E+15,a@example.com,editor,,,", "spreadsheet"),
        ("", ""),
        ("B,a@example.com,editor,03/04/2027,,", "--dates"),
        ("C,nobody,editor,,,", "email"),
        ("D,a@example.com,missing,,,", "no product matches"),
        ("E,a@example.com,editor,,\"1,000\",", "seat limit"),
        ("F,a@example.com,editor,,,paused", "status"),
        ("G,a@example.com,editor,,,,more", "more cells"),
        ("GOOD,a@example.com,editor,,,", "line 2 has this key"),
        (&format!("{theirs},a@example.com,editor,,,"), "another brand"),
        (&format!("{},a@example.com,editor,,,", ours.to_lowercase()), "another customer"),
    ];
    let file = format!(
        "license_key,customer_email,product_slug,expires_at,seat_limit,status\n{}",
        rows.map(|row| row.0).join("\n")
    );
    let events = shop.db().event_count().await;

    let report = shop.import(file, &[]).await.expect(1);

    let expected = Vec::from_iter((2..).zip(rows).filter(|(_, row)| !row.1.is_empty()));
    assert_eq!(report.list("problems").len(), expected.len(), "{report:#}");
    for (problem, (line, (_, words))) in report.list("problems").iter().zip(expected) {
        assert!(problem["line"] == line && problem.text("cause").contains(words), "{problem}");
    }
    assert_eq!((counts(&report)[0], shop.db().event_count().await), (0, events));
}

#[tokio::test]
async fn an_import_that_is_killed_is_completed_by_running_it_again() {
    const ROWS: usize = 1_500;
    let shop = Shop::open().await;
    let rows = String::from_iter(
        (0..ROWS).map(|row| format!("KEY-{row},buyer{row}@example.com,editor,{row}.example.com\n")),
    );
    let file = format!("license_key,customer_email,product_slug,sites\n{rows}");
    shop.put_file("export", &file);
    // The last key cannot be written, so the first run cannot complete before it is killed.
    let hold = "CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
            IF NEW.value = 'buyer1499@example.com' THEN RAISE 'held'; END IF; RETURN NEW; END $$; \
        CREATE TRIGGER hold BEFORE INSERT ON vault.records FOR EACH ROW EXECUTE FUNCTION hold()";
    shop.db().execute(hold).await.unwrap();

    let mut command = shop.ledger.command(&["import", "export", "--brand", "acme"]);
    let mut first = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("some keys are written", async || shop.db().count("read.licenses").await > 0).await;
    first.kill().unwrap();
    first.wait().unwrap();
    shop.db().execute("DROP TRIGGER hold ON vault.records").await.unwrap();

    let [imported, unchanged, _] = counts(&shop.import(&file, &[]).await.expect(0));
    assert!(imported > 0 && unchanged > 0 && imported + unchanged == ROWS as u64);
    assert_eq!(
        [shop.db().count("read.licenses").await, shop.db().count("read.activations").await],
        [ROWS; 2]
    );
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn the_console_imports_with_a_dry_run_first() {
    let shop = Shop::for_edd().await;
    let staff = shop.staff().await;
    let form = staff.page("/console/import").await;
    let send = async |csrf, dry_run, file: &str| {
        staff
            .client
            .upload(
                "/console/import",
                &[("csrf", csrf), ("dry_run", dry_run)],
                &[("file", file.as_bytes()), ("emails", b"")],
            )
            .await
    };
    let outcome = async |dry_run, file: &str| {
        staff.finished_page(send(hidden(&form, "csrf"), dry_run, file).await.leads_to()).await
    };

    assert_eq!(send("forged", "", EDD).await.status, 403);
    send(hidden(&form, "csrf"), "", "").await.complaint("file");
    assert!(outcome("", "<b>no header").await.contains("No header was found"));
    assert!(outcome("on", EDD).await.contains("8 licenses"));
    assert_eq!(shop.db().count("read.licenses").await, 0);
    assert!(outcome("", EDD).await.contains("The import is complete"));
    assert_eq!(shop.db().count("read.licenses").await, 8);
    let renewed = EDD.replace("2088028799", "2040-01-01");
    assert!(outcome("on", &renewed).await.contains("2040-01-01T23:59:59Z"));
}

#[tokio::test]
async fn a_plain_file_brings_the_end_of_updates() {
    let shop = Shop::open().await;
    shop.brand.change_product("editor", json!({"updates_days": 365})).await.expect(200);
    let file = "key,email,product,Updates Until\nA,a@example.com,editor,2020-01-31\nB,b@example.com,editor,lifetime\nC,c@example.com,editor,";

    shop.import(file, &[]).await.expect(0);

    for (key, end) in [("A", json!("2020-01-31T23:59:59Z")), ("B", json!(null))] {
        assert_includes(&shop.public.standing(key).await, json!({"is_valid": true, "updates_until": end}));
    }
    assert!(shop.public.standing("C").await.time("updates_until") > chrono::Utc::now());
    let later = shop.import(file.replace("2020", "2021"), &[]).await.expect(0);
    assert_eq!(
        differences(&later),
        json!([[2, "updates_until", "2021-01-31T23:59:59Z", "2020-01-31T23:59:59Z"]])
    );
}
