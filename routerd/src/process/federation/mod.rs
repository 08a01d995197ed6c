//! The host of an SFP instance: an instance that also is an OpenFlow agent's controller.

mod installer;

use std::path::PathBuf;

use routerd_config::{ProtocolConfig, Source, sfp};
use routerd_ribmgr::{Event, Protocol};
use routerd_sfp::{Errand, Sfp};
use serde_json::json;

use self::installer::Installer;
use super::SupervisorLink;
use super::instance::Host;
use crate::failure::Failure;
use crate::ipc::{Answer, Order, Query, Settings, answer_with};

pub async fn run(
    mut supervisor: SupervisorLink,
    rib_socket: PathBuf,
    name: Source,
    config: sfp::Sfp,
    restarted: bool,
) -> anyhow::Result<()> {
    let mut installer = Installer::new(&config);
    let mut host = Host::new(name, rib_socket, |start| Box::new(Sfp::new(config, start)));
    loop {
        host.advance();
        host.offer();
        // The flows of the process before this one serve better than any without the peers' answers.
        if host.is_informed() && (!restarted || host.protocol.is_converged()) {
            installer.follow(&host.protocol);
        }
        tokio::task::yield_now().await;
        tokio::select! {
            order = supervisor.next_order() => match order? {
                Order::Configure { settings, .. } => {
                    if let Settings::Instance(config) = settings {
                        if let ProtocolConfig::Sfp(config) = &*config {
                            installer.configure(config).await;
                        }
                        let now = host.now();
                        host.protocol.handle_event(now, Event::Configure(*config));
                    }
                    supervisor.acknowledge();
                }
                Order::Ask(Query::Federation(errand)) => supervisor.answer(&run_errand(&mut host, &installer, &errand)),
                Order::Ask(query) => supervisor.answer(&host.answer(query)),
                Order::Stop => break,
            },
            () = host.serve() => {}
            () = installer.serve() => {}
        }
    }
    tokio::join!(host.say_goodbye(), installer.withdraw());
    Ok(())
}

fn run_errand(host: &mut Host<Sfp>, installer: &Installer, errand: &Errand) -> Answer {
    let now = host.now();
    let rows = host.protocol.run_errand(now, errand).map_err(Failure::BadInput)?;
    match errand {
        Errand::Show => {
            answer_with([json!({ "switch": installer.status(), "subscriptions": rows })])
        }
        _ => answer_with(rows),
    }
}
