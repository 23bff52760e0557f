//! Organizations, their members, and who may manage them.

use futures::future::join_all;
use serde_json::json;

use crate::harness::{Fields, MEMBER, OWNER, Shop, assert_includes, tally};

#[tokio::test]
async fn a_brand_creates_an_organization_and_manages_its_members() {
    let shop = Shop::open().await;
    let id = shop.brand.add_organization("Acme Corp").await;
    let members = format!("/brands/organizations/{id}/members");
    let listed = shop.brand.get("/brands/organizations").await.expect(200);
    assert_includes(
        &listed,
        json!({"organizations": [{"id": id, "name": "Acme Corp", "slug": "acme-corp"}]}),
    );

    let removed = shop.brand.delete(&format!("{members}/{}", MEMBER.to_uppercase())).await.expect(200);
    assert_includes(&removed, json!({"email": MEMBER, "role": null}));
    assert_eq!(shop.brand.delete(&format!("{members}/{}", removed.text("id"))).await.expect(200), removed);
    assert_eq!(shop.brand.get(&members).await.expect(200).each("members", "email"), [OWNER]);

    let returned = shop.brand.post(&members, json!({"email": MEMBER, "role": "owner"})).await.expect(201);
    assert_includes(&returned, json!({"id": removed["id"], "role": "owner"}));
    shop.brand.delete(&format!("{members}/stranger@example.com")).await.refused(404, "MEMBER_NOT_FOUND");
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
}

#[tokio::test]
async fn slugs_and_members_stay_unique_in_a_race() {
    let shop = Shop::open().await;
    let create = |body| shop.brand.post("/brands/organizations", body);

    let chosen = join_all((0..8).map(|_| create(json!({"name": "One", "slug": "one"})))).await;
    assert_eq!(tally(&chosen), ["1 x 201", "7 x 409 ORGANIZATION_ALREADY_EXISTS"]);
    let derived = join_all((0..8).map(|_| create(json!({"name": "Two"})))).await;
    assert_eq!(tally(&derived), ["8 x 201"]);

    let members = format!("/brands/organizations/{}/members", derived[0].expect(201).text("id"));
    let added = join_all((0..8).map(|_| shop.brand.post(&members, json!({"email": MEMBER})))).await;
    assert_eq!(tally(&added), ["8 x 201"]);
    assert_eq!(shop.db().count_events_of("MemberAdded").await, 1);
    shop.add_rival()
        .await
        .post("/brands/organizations", json!({"name": "One", "slug": "one"}))
        .await
        .expect(201);
}

#[tokio::test]
async fn bad_organizations_are_refused() {
    let shop = Shop::open().await;
    for (body, field) in [
        (json!({"name": " "}), "name"),
        (json!({"name": "A", "slug": "Not A Slug"}), "slug"),
        (json!({"name": "A", "members": [{"email": OWNER, "role": "boss"}]}), "members[0].role"),
        (json!({"name": "A", "members": [{"email": OWNER}, {"email": OWNER.to_uppercase()}]}), "members"),
    ] {
        shop.brand.post("/brands/organizations", body).await.invalid(field);
    }
    assert_eq!(shop.db().count_events_of("OrganizationCreated").await, 0);
}

#[tokio::test]
async fn whoever_registers_an_organization_owns_it() {
    let shop = Shop::open().await;
    let (owner, member) = (shop.customer(OWNER).await, shop.customer(MEMBER).await);
    let register = async || {
        owner.with_idempotency_key("1").post("/organizations/", json!({"name": "Studio"})).await.expect(201)
    };
    let registered = register().await;
    assert_eq!(register().await, registered);
    let members = format!("/organizations/{}/members", registered.text("id"));

    member.get(&members).await.refused(404, "ORGANIZATION_NOT_FOUND");
    member.post(&members, json!({"email": MEMBER})).await.refused(404, "ORGANIZATION_NOT_FOUND");
    owner.post(&members, json!({"email": MEMBER})).await.expect(201);

    assert_includes(
        &member.get("/organizations/").await.expect(200),
        json!({"organizations": [{"name": "Studio", "role": "member"}]}),
    );
    assert_eq!(member.get(&members).await.expect(200).each("members", "role"), ["owner", "member"]);
    member.post(&members, json!({"email": MEMBER, "role": "owner"})).await.refused(403, "FORBIDDEN");
    member.delete(&format!("{members}/{OWNER}")).await.refused(403, "FORBIDDEN");
    owner.delete(&format!("{members}/{OWNER}")).await.refused(409, "LAST_OWNER");
    member.delete(&format!("{members}/{MEMBER}")).await.expect(200);
    assert_eq!(member.get("/organizations/").await.expect(200)["organizations"], json!([]));
}

#[tokio::test]
async fn a_key_belongs_to_one_organization_of_its_own_brand() {
    let shop = Shop::open().await;
    let (first, second) =
        (shop.brand.add_organization("First").await, shop.brand.add_organization("Second").await);
    let rivals = shop.add_rival().await.add_organization("Rival's").await;
    shop.brand.add_product("suite", json!({})).await;
    let license = shop.brand.provision(json!({"organization_id": first})).await;
    assert_eq!(license.answer["organization_id"], first);

    let more = |id: &str| {
        shop.brand.try_provision(
            json!({"product_slug": "suite", "license_key": license.key, "organization_id": id}),
        )
    };
    more(&rivals).await.refused(404, "ORGANIZATION_NOT_FOUND");
    more(&second).await.invalid("license_key");
    more(&first).await.expect(201);
}
