//! A full queue refuses at once, and slow clients cannot hold a node's memory or connections.

use futures::FutureExt;
use futures::future::{join_all, select_ok};
use ledger_app::identity::Holder;
use ledger_app::{Budgets, Services};
use ledger_domain::{Instance, KeyText};
use ledger_store::{Budget, Clock, Error, KeyFolder, Options, RequestContext, Store};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::harness::{
    Answer, Client, CommitGate, Ledger, Node, Shop, WAIT_MAX, encode, site, tally, wait_until,
};

const MIB: usize = 1 << 20;
/// How many bodies of a mebibyte a node holds.
const LARGE_BODIES_MAX: usize = 32;

/// Starts `places` calls without letting any other task run, so that nothing leaves their queue. One more must
/// be refused without waiting, and once they are given up, calls must work again.
async fn assert_queue_holds<T>(
    places: usize,
    refusal: &str,
    call: impl AsyncFn() -> ledger_store::Result<T>,
) {
    let mut waiting = Vec::from_iter((0..places).map(|_| Box::pin(call())));
    assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()), "fewer than {places} may wait");

    let one_more = call().now_or_never().expect("one more waits too");

    assert!(matches!(one_more, Err(Error::Unavailable(message)) if message == refusal));
    drop(waiting);
    wait_until("the queue has room again", async || call().await.is_ok()).await;
}

/// In this process, since thousands of requests over HTTP would race the deadlines that empty the queues.
#[tokio::test]
async fn full_queues_refuse_at_once_and_recover() {
    let shop = Shop::open().await;
    let text = KeyText::parse(&shop.brand.provision(json!({})).await.key).unwrap();
    let store = Store::new(Options {
        may_lead: true,
        database: shop.db().direct_url.as_str().parse().unwrap(),
        replica: None,
        connections_max: 1,
        keys: KeyFolder::in_data_dir(&shop.ledger.folder().join("data")),
        cache_bytes: 0,
        no_op_budget: Budget::per_hour(None, "records"),
        clock: Clock::default(),
    });
    let Services { brands, keys, seats, .. } = Services::new(&store, Budgets::default(), 0, None);
    let holder = Holder::new(None, RequestContext::internal()).unwrap();

    assert_queue_holds(2_048, "Too many statements are waiting", async || brands.all().await).await;

    let find = async || keys.find(&holder, &text).await;
    assert_queue_holds(8_192, "Too many reads are waiting", &find).await;

    let (key, instance) = (find().await.unwrap().unwrap(), Instance::parse(&site(1)).unwrap());
    shop.public.activate(text.as_str(), &site(1)).await.expect(201);
    // An activation would first wait for the brand, which a ledger that follows no log does not cache.
    let deactivate = async || seats.deactivate_instance(&holder, &key, &instance, None, None).await;
    assert_queue_holds(2_048, "Too many writes are waiting", deactivate).await;
    assert_eq!(shop.db().count_events_of("LicenseDeactivated").await, 1);
}

async fn connect_and_send(node: &Node, bytes: &str) -> TcpStream {
    let mut client = TcpStream::connect(node.address()).await.unwrap();
    client.write_all(bytes.as_bytes()).await.unwrap();
    client
}

fn all_but_the_last_byte(body_bytes: usize) -> String {
    let head = "POST /api/v1/products/activations HTTP/1.1\r\nHost: localhost\r\nContent-Length";
    format!("{head}: {body_bytes}\r\n\r\n{}", " ".repeat(body_bytes - 1))
}

async fn activate_with_a_large_body(public: &Client, key: &str) -> Answer {
    let request = json!({"license_key": key, "instance_identifier": site(1)}).to_string();
    public.send("POST", "/products/activations", Some((request + &" ".repeat(MIB / 2)).into())).await
}

#[tokio::test]
async fn unfinished_large_bodies_share_one_budget_and_leave_small_ones_alone() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let (unfinished, mut uploads) = (all_but_the_last_byte(MIB), Vec::new());

    // The probing request can take the memory meant for an upload, so uploads follow until none is left.
    let refused = loop {
        assert!(uploads.len() < 4 * LARGE_BODIES_MAX, "the node keeps every body");
        uploads.push(connect_and_send(&shop.node, &unfinished).await);
        if uploads.len() >= LARGE_BODIES_MAX {
            let answer = activate_with_a_large_body(&shop.public, &key).await;
            if answer.status != 201 {
                break answer;
            }
        }
    };

    assert_eq!(refused.refused(503, "UNAVAILABLE"), "Too many large bodies are in flight");
    assert_eq!(refused.header("retry-after"), "1");
    // These are now more than fit. Which of them is refused depends on how their bytes interleave.
    uploads.push(connect_and_send(&shop.node, &unfinished).await);
    let status_lines = uploads.iter_mut().map(|upload| {
        Box::pin(async move {
            let mut status_line = [0; 12];
            upload.read_exact(&mut status_line).await.map(|_| status_line)
        })
    });
    let first_answer = select_ok(status_lines).await.unwrap().0;
    assert_eq!(&first_answer, b"HTTP/1.1 503", "an upload that never ends is told too");
    shop.public.activate(&key, &site(2)).await.expect(201);
    drop(uploads);
    wait_until("there is room again", async || {
        activate_with_a_large_body(&shop.public, &key).await.status == 201
    })
    .await;
}

#[tokio::test]
async fn a_body_keeps_its_room_while_its_write_waits() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let gate = CommitGate::close(shop.db()).await;

    let answers =
        join_all((0..2 * LARGE_BODIES_MAX).map(|_| activate_with_a_large_body(&shop.public, &key))).await;

    assert_eq!(tally(&answers), ["64 x 503 UNAVAILABLE"]);
    assert!(answers.iter().any(|answer| answer.text.contains("Too many large bodies")));
    gate.open().await;
}

#[tokio::test]
async fn a_head_has_room_for_the_longest_key_and_instance_and_little_more() {
    let shop = Shop::open().await;
    let longest = "🔑".repeat(500);
    let query = format!("instance_identifier={}", encode(&longest));
    let padded = shop.public.with_header("x-padding", &"x".repeat(3_000));

    padded.status_with(&longest, &query).await.refused(404, "LICENSE_NOT_FOUND");

    let endless = format!("GET /healthz HTTP/1.1\r\nX-Padding: {}", "x".repeat(16 * 1024));
    let (mut client, mut status_line) = (connect_and_send(&shop.node, &endless).await, [0; 12]);
    client.read_exact(&mut status_line).await.unwrap();
    assert_eq!(&status_line, b"HTTP/1.1 431");
}

async fn impatient_node() -> Node {
    Ledger::new().await.with("LEDGER_CLIENT_TIMEOUT", "1").serve().await
}

#[tokio::test]
async fn idle_and_slow_clients_are_timed_out() {
    let node = impatient_node().await;
    let answer_until_closed = async |sent: &str| {
        let (mut client, mut answer) = (connect_and_send(&node, sent).await, String::new());
        timeout(WAIT_MAX, client.read_to_string(&mut answer)).await.expect("it stays open").unwrap();
        answer
    };
    let trickle_a_head = async {
        let mut client = connect_and_send(&node, "GET /healthz HTTP/1.1\r\nX-Slow: ").await;
        wait_until("a trickle is cut off", async || client.write_all(b"z").await.is_err()).await;
    };
    let half_a_body = all_but_the_last_byte(100);

    let (silent, kept_alive, slow_body, ()) = tokio::join!(
        answer_until_closed(""),
        answer_until_closed("GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"),
        answer_until_closed(&half_a_body),
        trickle_a_head,
    );

    assert_eq!(silent, "");
    assert!(kept_alive.starts_with("HTTP/1.1 200"), "{kept_alive}");
    assert!(slow_body.starts_with("HTTP/1.1 408") && slow_body.contains("REQUEST_TIMEOUT"), "{slow_body}");
}

#[tokio::test]
async fn a_client_that_never_reads_its_answers_is_cut_off() {
    let node = impatient_node().await;
    // Far more than the sockets' buffers hold.
    let requests = "GET /docs/swagger-ui-bundle.js HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(100);

    let mut client = connect_and_send(&node, &requests).await;

    // Writing to a connection that the node has closed fails. Empty lines between requests mean nothing.
    wait_until("the node hangs up", async || client.write_all(b"\r\n").await.is_err()).await;
}
