//! The members, with the edges that follow each.

use freshbound_protocol::id::NodeId;
use freshbound_protocol::message::{EdgeStatus, Member};
use serde_json::{Value, json};

use crate::cli::output::{self, millis, rough_time};

pub(super) fn document(edge: &EdgeStatus, members: &[Member], edges: &[EdgeStatus]) -> Value {
    let members = members.iter().map(|member| (member.id, &member.address));
    let mut nodes = members.chain(edges.iter().map(|edge| (edge.id, &edge.address)));
    json!({
        "id": edge.id.to_string(),
        "address": edge.address,
        "upstream": nodes.find(|(id, _)| *id == edge.upstream).map(|(_, address)| address),
        "level": edge.level,
        "home": edge.is_home,
        "position": edge.position,
        "lag": edge.lag,
        "proof_age_ms": edge.proof_age.map(millis),
    })
}

pub(super) fn table(members: &[Member], edges: &[EdgeStatus]) -> String {
    let (mut rows, mut unplaced) = (Vec::new(), edges.iter().collect::<Vec<_>>());
    unplaced.sort_by_key(|edge| (edge.level, &edge.address));
    for Member { id, address, role, lag, .. } in members {
        rows.push(vec![address.clone(), role.to_string(), lag.map_or_else(|| "-".to_owned(), |lag| lag.to_string())]);
        add_followers(*id, "", &mut unplaced, &mut rows);
    }
    // Their upstream has stopped reporting, and they have yet to say where they went.
    while !unplaced.is_empty() {
        let orphan = unplaced.remove(0);
        rows.push(row(orphan, "? "));
        add_followers(orphan.id, "  ", &mut unplaced, &mut rows);
    }
    output::table(&["TREE", "ROLE", "LAG", "PROOF AGE"], rows)
}

fn add_followers(upstream: NodeId, indent: &str, unplaced: &mut Vec<&EdgeStatus>, rows: &mut Vec<Vec<String>>) {
    let followers: Vec<_> = unplaced.extract_if(.., |edge| edge.upstream == upstream).collect();
    for (rank, edge) in followers.iter().enumerate() {
        let (branch, below) = if rank + 1 == followers.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
        rows.push(row(edge, &format!("{indent}{branch}")));
        add_followers(edge.id, &format!("{indent}{below}"), unplaced, rows);
    }
}

fn row(edge: &EdgeStatus, branch: &str) -> Vec<String> {
    let proof_age = edge.proof_age.map_or_else(|| "-".to_owned(), rough_time);
    vec![format!("{branch}{}", edge.address), "edge".to_owned(), edge.lag.to_string(), proof_age]
}

#[cfg(test)]
mod tests {
    use freshbound_protocol::message::Role;

    use super::{EdgeStatus, Member, NodeId, table};

    #[test]
    fn each_edge_is_shown_once_under_its_upstream() {
        let member =
            Member { id: NodeId(1), address: "m:1".into(), role: Role::Leader, lag: Some(0), is_reachable: None };
        let edges = [(4, 2, 2), (2, 1, 1), (3, 1, 1), (5, 9, 2)].map(|(id, upstream, level)| EdgeStatus {
            id: NodeId(id),
            address: format!("e:{id}"),
            upstream: NodeId(upstream),
            level,
            is_home: true,
            position: 7,
            lag: id,
            proof_age: None,
        });
        let expected = [
            "TREE       ROLE    LAG  PROOF AGE",
            "m:1        leader  0",
            "├─ e:2     edge    2    -",
            "│  └─ e:4  edge    4    -",
            "└─ e:3     edge    3    -",
            "? e:5      edge    5    -",
        ];
        assert_eq!(table(&[member], &edges).lines().collect::<Vec<_>>(), expected);
    }
}
