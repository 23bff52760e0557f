//! Compares the log with what the clients were told.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde_json::Value;
use tokio::process::Command;
use tokio::time::timeout;
use uuid::Uuid;

use super::fleet::Fleet;
use super::load::{Outcome, REQUEST_ID_MARK, SEATS, Write};
use crate::harness::{Fields, Metrics, wait_until};

/// Longer than other commands get, since a long run leaves a large log.
const VERIFY_TIME_MAX: Duration = Duration::from_secs(600);

struct Event {
    /// The number of the write that appended it, and of that write's try.
    write: usize,
    attempt: u32,
    data: Value,
}

pub async fn check(fleet: &Fleet, writes: &[Write]) {
    every_node_shows_the_log(fleet, writes).await;
    let log = read_log(fleet).await;
    each_write_is_there_as_answered(&log, writes);
    replay_within_seats(&log);
    checkpoints_go_on(fleet).await;
    verify(fleet).await;
}

async fn verify(fleet: &Fleet) {
    let mut command = Command::from(fleet.ledger().command(&["audit", "verify"]));
    let ended = timeout(VERIFY_TIME_MAX, command.kill_on_drop(true).output()).await;
    let output = ended.expect("the verification did not end").unwrap();
    println!("audit verify: {}", String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Waits for a checkpoint of all that the log holds now. One node can sign it, so each is asked whether it has halted.
pub async fn checkpoints_go_on(fleet: &Fleet) {
    let count = sqlx::query_scalar("SELECT count(*) FROM events");
    let size: i64 = count.fetch_one(&mut fleet.primary().connect().await).await.unwrap();
    fleet
        .primary()
        .wait_until(&format!("EXISTS (SELECT FROM proofs.checkpoints WHERE size >= {size})"))
        .await;
    for node in fleet.nodes() {
        assert_eq!(Metrics::of(node).await.count("ledger_sealing_halted", &[]), 0, "{}", node.log());
    }
}

async fn read_log(fleet: &Fleet) -> Vec<Event> {
    let sql = "SELECT (metadata->>'request_id')::uuid, payload FROM events \
        WHERE aggregate_type = 'license_key' ORDER BY position";
    let rows = sqlx::query_as(sql).fetch_all(&mut fleet.primary().connect().await).await.unwrap();
    let event = |(request_id, data): (Uuid, Value)| {
        let (mark, numbers) = request_id.as_u64_pair();
        assert_eq!(mark, REQUEST_ID_MARK, "no client asked for {data}");
        Event { write: (numbers >> 32) as usize, attempt: numbers as u32, data }
    };
    rows.into_iter().map(event).collect()
}

fn each_write_is_there_as_answered(log: &[Event], writes: &[Write]) {
    let mut appended = vec![Vec::new(); writes.len()];
    log.iter().for_each(|event| appended[event.write].push(event));
    let mut tally = BTreeMap::<_, usize>::new();
    for (number, (Write { event: name, outcome }, events)) in writes.iter().zip(appended).enumerate() {
        let story = || {
            let events = Vec::from_iter(events.iter().map(|event| (event.attempt, event.data.to_string())));
            format!("write {number} ({name}) ended as {outcome:?}, and its tries appended {events:#?}")
        };
        assert!(events.iter().all(|event| event.attempt == events[0].attempt), "twice: {}", story());
        let own = Vec::from_iter(events.iter().filter(|event| event.data["type"] == *name));
        let fate = match (outcome, &own[..]) {
            (Outcome::Done(answer), [event]) if agree(answer, &event.data) => "done",
            (Outcome::Refused, []) if events.is_empty() => "refused",
            (Outcome::Unknown, []) if events.is_empty() => "unanswered, and absent",
            (Outcome::Unknown, [_]) => "unanswered, and there once",
            _ => panic!("{}", story()),
        };
        *tally.entry(fate).or_default() += 1;
    }
    println!("writes: {tally:#?}");
}

fn agree(answer: &Value, event: &Value) -> bool {
    let license_id = answer.get("license_id").unwrap_or(&answer["id"]);
    *license_id == event["license_id"]
        && match event.text("type") {
            "LicenseRenewed" => answer.time("expires_at") == event.time("expires_at"),
            "FeaturesChanged" => answer["features"] == event["features"],
            _ => true,
        }
}

#[derive(Debug, Default, PartialEq)]
struct Standing {
    seats: usize,
    expiry: String,
}

/// Each license at the end of the log, which must not be oversold at any point.
fn replay_within_seats(log: &[Event]) -> HashMap<String, Standing> {
    let mut licenses = HashMap::<String, Standing>::new();
    for Event { data, .. } in log {
        let Some(id) = data["license_id"].as_str() else { continue };
        let license = licenses.entry(id.to_owned()).or_default();
        match data.text("type") {
            "LicenseActivated" => license.seats += 1,
            "LicenseDeactivated" => license.seats = license.seats.checked_sub(1).expect("a seat to free"),
            "LicenseProvisioned" | "LicenseRenewed" => license.expiry = data.text("expires_at").to_owned(),
            _ => {}
        }
        assert!(license.seats <= SEATS, "oversold by {data}");
    }
    licenses
}

/// Reads the log again for each try, since a write that its client gave up on may still commit.
async fn every_node_shows_the_log(fleet: &Fleet, writes: &[Write]) {
    let keys = Vec::from_iter(writes.iter().filter_map(|write| match (write.event, &write.outcome) {
        ("LicenseProvisioned", Outcome::Done(license)) => Some(license.text("license_key_str")),
        _ => None,
    }));
    for node in fleet.clients() {
        wait_until("the node shows every license as the log has it", async || {
            let licenses = replay_within_seats(&read_log(fleet).await);
            for key in &keys {
                let answer = node.status(key).await;
                if answer.status == 503 {
                    return false;
                }
                let shown = &answer.expect(200)["licenses"][0];
                let seats = shown["seats_used"].as_u64().unwrap() as usize;
                if licenses[shown.text("license_id")]
                    != (Standing { seats, expiry: shown.text("expires_at").to_owned() })
                {
                    return false;
                }
            }
            true
        })
        .await;
    }
}
