//! The supervisor's own connection to the guest's agent.

use squeezy_protocol::agent::AgentClient;
use squeezy_protocol::mux;

pub struct Guest {
    pub agent: AgentClient,
    /// Opens more streams to the agent.
    pub port: mux::Opener,
}
