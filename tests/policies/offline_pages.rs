//! Machines with no network, through the portal and the console.

use serde_json::{Value, json};

use super::offline::Machine;
use crate::harness::{Answer, Browser, CUSTOMER, Fields, MEMBER, OWNER, Shop, Visitor, wait_until};

const PORTAL: &str = "/portal/offline";
const CONSOLE: &str = "/console/offline";

async fn upload(visitor: &Visitor, page: &str, file: &Value) -> Answer {
    visitor.open(page).await.upload(&[], format!("\u{feff}{file:#}").as_bytes()).await
}

#[tokio::test]
async fn a_customer_carries_the_files_of_their_own_keys() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let license = shop.license_under(json!({"require_api_key": true, "confirm_deactivation": true})).await;
    let (lathe, mill) = (Machine::new(&license, "<b>lathe</b>"), Machine::new(&license, "mill"));
    let customer = Visitor::of_portal(&shop, "acme", CUSTOMER).await;
    assert!(customer.page("/portal").await.contains(PORTAL));

    let form = customer.open(PORTAL).await;
    let answer = form.upload(&[], lathe.request_file().to_string().as_bytes()).await;

    assert_eq!(answer.header("content-disposition"), r#"attachment; filename="answer--b-lathe--b-.json""#);
    assert_eq!(shop.node.root().verify(&[&answer.expect(200)["license_token"]]).await, [true]);
    // The page stays open after a download, so its form takes the next file too.
    let full = form.upload(&[], mill.request_file().to_string().as_bytes()).await;
    assert!(full.status == 409 && full.text.contains("Seat limit of 1"), "{full}");
    for (file, cause) in
        [(&answer.bytes[..], "Is an answer file"), (b"", "Must not be empty"), (b"PK\0\xff", "Is neither")]
    {
        let refused = form.upload(&[], file).await;
        assert!(refused.complaint("file").starts_with(cause), "{refused}");
    }
    let installer = form.upload(&[], &vec![0; 2 << 20]).await;
    assert!(installer.status == 413 && installer.text.contains("<main"), "{installer}");

    let seat = shop.brand.license(&license).await["activations"][0].text("id").to_owned();
    assert!(customer.page("/portal").await.contains("Offline until"));
    let freeing = customer.client.get(&format!("/portal/licenses/{}/free/{seat}", license.id)).await;
    assert!(customer.notice_after(freeing).await.contains("so its seat was not freed"));

    let organization = shop.brand.add_organization("Studio").await;
    let shared =
        shop.brand.provision(json!({"organization_id": organization, "customer_email": OWNER})).await;
    let (press, member) = (Machine::new(&shared, "press"), Visitor::of_portal(&shop, "acme", MEMBER).await);
    for file in [lathe.request_file(), lathe.return_file()] {
        assert!(upload(&member, PORTAL, &file).await.complaint("file").contains("none of your licenses"));
    }
    shop.brand.change_product("editor", json!({"require_member": true})).await.expect(200);
    assert!(upload(&customer, PORTAL, &lathe.request_file()).await.text.contains("Only a member"));
    upload(&member, PORTAL, &press.request_file()).await.expect(200);
    assert_eq!(upload(&member, PORTAL, &press.return_file()).await.status, 403);
    shop.brand.change_product("editor", json!({"confirm_deactivation": false})).await.expect(200);
    let returned = upload(&member, PORTAL, &press.return_file()).await;
    assert_eq!(member.notice_after(returned).await, "press has returned its seat.");

    shop.brand.post(&format!("{}/rotate", license.key_path()), json!({})).await.expect(200);
    for notice in ["<b>lathe</b> has returned its seat.", "Nothing was changed, since it was so already."] {
        assert_eq!(
            customer.notice_after(upload(&customer, PORTAL, &lathe.return_file()).await).await,
            notice
        );
    }
    assert_eq!(shop.brand.license(&license).await["seats_used"], 0);
}

#[tokio::test]
async fn support_carries_the_files_and_is_told_what_freeing_a_dead_machine_means() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let admin = Visitor::of_console(&shop.node, &shop.api_key).await;
    admin.open("/console/products/editor/edit").await.complete(&[("offline_activation_days", "180")]).await;
    let products = shop.brand.get("/brands/products").await.expect(200);
    assert_eq!(products["products"][0]["offline_activation_days"], 180);
    let license = shop.brand.provision(json!({})).await;
    let (lathe, mill) = (Machine::new(&license, "lathe"), Machine::new(&license, "mill"));
    let support =
        Visitor::of_console(&shop.node, &shop.brand.issue_api_key(json!({"scope": "support"})).await).await;

    let browser = Browser::open(&shop.node).await;
    browser.visit("/console/sign-in").await;
    browser.adopt(&support).await;
    browser.visit("/console").await;
    browser.click("Offline machine").await;
    let choose = async |name: &str, file: Value| {
        shop.ledger.save(name, file);
        browser
            .choose("Request file or return file", shop.ledger.folder().join(name).to_str().unwrap())
            .await;
    };
    choose("request.json", mill.request_file()).await;
    // A download leads to no other page, which a click would wait for.
    browser.evaluate("document.querySelector('main form').submit()").await;
    wait_until("it has a seat", async || shop.db().count_events_of("SeatTakenOffline").await == 1).await;
    browser.visit(CONSOLE).await;
    choose("return.json", mill.return_file()).await;
    browser.click("Send the file").await;
    browser.assert_shows("mill has returned its seat.").await;

    upload(&support, CONSOLE, &lathe.request_file()).await.expect(200);
    browser.reload().await;
    browser.assert_shows("Offline until").await;
    browser.click("Free the seat of lathe").await;
    browser.assert_shows("it can go on working until").await;
    browser.answer("It burned down").await;
    browser.assert_shows("The seat of lathe is free. It can go on working offline until").await;
    browser.assert_shows("took back the offline seat of lathe").await;
}
