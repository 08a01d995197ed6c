//! Says why adjacencies are not up, from an instance's neighbours and its interfaces' counters.

use serde_json::{Value, json};

/// The neighbours, each with its `problem`, and then a row for each that is missing.
pub fn with_problems(mut neighbors: Vec<Value>, interfaces: &[Value]) -> Vec<Value> {
    let mut missing = Vec::new();
    // BGP's and an OpenFlow agent's counters are not by interface.
    for interface in interfaces.iter().filter(|row| row["interface"].is_string()) {
        let refusal = interface["last_problem"].as_str().and_then(|text| text.split_once(": "));
        let (mut is_alone, mut knows_sender) = (true, false);
        for neighbor in neighbors.iter_mut().filter(|it| it["interface"] == interface["interface"])
        {
            let own = refusal
                .filter(|(from, _)| neighbor["address"] == *from || neighbor["router_id"] == *from);
            (is_alone, knows_sender) = (false, knows_sender || own.is_some());
            neighbor["problem"] =
                json!(stall(neighbor).map(|usual| own.map_or(usual, |(_, why)| why)));
        }
        let (address, problem) = match (interface["state"].as_str(), refusal) {
            (Some("passive"), _) => continue,
            (Some("missing"), _) => (None, "the interface does not exist"),
            (Some("down"), _) => (None, "the interface is down"),
            (Some("no address"), _) => (None, "the interface has no address"),
            (_, Some((from, why))) if !knows_sender => (Some(from), why),
            _ if !is_alone => continue,
            _ if interface["other_as"].as_u64() > Some(0) => {
                (None, "only routers of another AS have been heard")
            }
            _ => (None, "no neighbour is heard on the interface"),
        };
        missing.push(json!({ "address": address, "interface": interface["interface"], "state": "down", "problem": problem }));
    }
    neighbors.extend(missing);
    neighbors
}

/// What keeps a neighbour in its state, if that is not a healthy one.
fn stall(neighbor: &Value) -> Option<&'static str> {
    match neighbor["state"].as_str()? {
        "init" => Some("we hear it, but it does not hear us or refuses our hellos"),
        "exstart" | "exchange"
            if neighbor["mtu"]
                .as_u64()
                .is_some_and(|mtu| Some(mtu) < neighbor["our_mtu"].as_u64()) =>
        {
            Some("our MTU is larger than its")
        }
        "exstart" | "exchange" | "loading" => Some("the databases are still being exchanged"),
        "pending" => Some("it has not acknowledged our first update; unicast may be blocked"),
        _ => None,
    }
}
