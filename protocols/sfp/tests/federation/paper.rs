//! The examples of the paper.

use routerd_config::sfp::{Packet, Program};
use routerd_sfp::Policy;

use crate::rig::Rig;
use crate::switch::{Fate, Switch};
use crate::{compile, lines, region};

const EXAMPLE: &str = "policy
    if dst == 130.91.6.0 and dst_port < 1024
        return output(1)
    elif dst == 130.91.6.1 and dst_port < 1024
        return output(2)
    elif dst in 130.91.6.2/31 and dst_port < 1024
        return output(1)
    elif dst in 130.91.6.2/31 and dst_port >= 1024
        return output(3)
    elif dst in 130.91.6.4/30 and dst_port < 1024
        return output(4)
    elif dst in 130.99.6.8/30 and dst_port < 1024
        return output(1)
    return drop";

#[test]
fn the_example_pipeline_gives_the_example_rib_and_the_reduced_table() {
    let pipeline = [
        "table 1: dst=130.91.6.0/32 dst_port=0..1023 -> output(1)",
        "table 1: dst=130.91.6.1/32 dst_port=0..1023 -> output(2)",
        "table 1: dst=130.91.6.2/31 dst_port=0..1023 -> output(1)",
        "table 1: dst=130.91.6.2/31 dst_port=1024..65535 -> output(3)",
        "table 1: dst=130.91.6.4/30 dst_port=0..1023 -> output(4)",
        "table 1: dst=130.99.6.8/30 dst_port=0..1023 -> output(1)",
        "table 1: all -> drop",
    ];
    let (policy, query) =
        (compile(EXAMPLE), region("dst=130.91.6.0/30,18.0.0.0/8 dst_port=0..65535"));
    assert_eq!(policy.describe(policy.pipeline()), pipeline);
    assert_eq!(
        policy.describe(&policy.reduce(&query).unwrap()),
        [&pipeline[..4], &pipeline[6..]].concat()
    );
    assert_eq!(
        lines(&policy.answer_alone("b", &query).unwrap().to_json(&query)),
        ["dst=130.91.6.0/31 dst_port=0..1023: b", "dst=130.91.6.2/31: b"]
    );
}

#[test]
fn the_example_program_sends_each_class_its_own_way() {
    let switch = Switch::with(&compile(
        "table map_policy
           10.1.0.0/16 -> gold
           default -> plain
         \nlink s1:1 s2:1 weight 5\nlink s1:2 s2:2 only gold\nhost web at s2:3 prefixes 192.0.2.0/24
         \npolicy
           if src_port != 80
             return drop
           else
             class = map_policy[src]
             return shortest_path(class, dst)",
    ));
    let fate = |flow| switch.fate(&Packet::parse(flow).unwrap());
    assert_eq!(fate("src=10.1.0.1 dst=192.0.2.1 proto=tcp src_port=80"), Fate::Port(2));
    assert_eq!(fate("src=10.2.0.1 dst=192.0.2.1 proto=tcp src_port=80"), Fate::Port(1));
    assert_eq!(fate("src=10.1.0.1 dst=192.0.3.1 proto=tcp src_port=80"), Fate::Dropped);
    assert_eq!(fate("src=10.1.0.1 dst=192.0.2.1 proto=tcp src_port=81"), Fate::Dropped);
    assert_eq!(fate("src=10.1.0.1 dst=192.0.2.1 proto=icmp"), Fate::Dropped);
}

fn bandwidth(network: &str, flows: u8) -> Vec<String> {
    let hosts =
        String::from_iter((1..=3).map(|n| format!("host h{n} at e{n}:9 prefixes 192.0.2.{n}\n")));
    let mut rig = Rig::pair(
        "",
        "may-ask = 'all'",
        &format!("{network}\n{hosts}policy\n return shortest_path(dst)"),
    );
    let flows = Vec::from_iter(
        (1..=flows).map(|n| format!("src=10.0.0.1 dst=192.0.2.{n} proto=tcp dst_port=80")),
    );
    lines(&rig.ask(routerd_sfp::Errand::Query, "", &flows))
}

#[test]
fn two_flows_get_the_papers_three_inequalities() {
    let network = "peer a at s1:1 capacity 100
link s1:2 s2:1 capacity 7
link s2:2 s3:1 capacity 9
link s3:2 e1:1 capacity 10
link s3:3 s4:1 capacity 6
link s4:2 e2:1 capacity 5";
    assert_eq!(bandwidth(network, 2), ["x1 <= 10", "x2 <= 5", "x1 + x2 <= 7"]);
}

#[test]
fn an_inequality_that_follows_from_several_others_is_left_out() {
    let network = |entrance| {
        format!(
            "peer a at s1:1 capacity {entrance}\nlink s1:2 s2:1 capacity 7\nlink s2:2 e1:1\nlink s2:3 e2:1\nlink s1:3 e3:1 capacity 4"
        )
    };
    assert_eq!(bandwidth(&network(11), 4), ["x3 <= 4", "x4 <= 0", "x1 + x2 <= 7"]);
    assert_eq!(bandwidth(&network(10), 3), ["x3 <= 4", "x1 + x2 <= 7", "x1 + x2 + x3 <= 10"]);
}

#[test]
fn the_pipeline_grows_as_a_sum() {
    let rules = |size: u32| {
        let table = |key: &dyn Fn(u32) -> String| {
            String::from_iter((0..size).map(|n| format!(" {} -> {}\n", key(n), n % 4)))
        };
        let [to, from] = [10, 20].map(|first| table(&|n| format!("{first}.0.{n}.0/24")));
        let ports = table(&|n| (1000 + 2 * n).to_string());
        let text = format!(
            "table d\n{to}table s\n{from}table p\n{ports}policy\n return output(1 + (d[dst] + s[src] + p[dst_port]) % 4)"
        );
        compile(&text).pipeline().rule_count()
    };
    assert_eq!(rules(200) - rules(100), 300);
    assert!(rules(100) < 400, "{}", rules(100));
}

#[test]
fn a_policy_that_no_switch_could_hold_is_refused_at_its_line() {
    let text = "policy\n x = 1\n return output(src_port * dst_port)";
    let refusal =
        Policy::compile(Program::parse("p".as_ref(), text).unwrap().into(), 0).err().unwrap();
    assert_eq!((refusal.line, refusal.why.contains("more than 200000 rules")), (3, true));
}
