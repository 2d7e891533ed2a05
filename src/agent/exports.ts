/** The disks that an agent offers over NBD, and who may use them. */
import { ignore } from '../io/errors.js';
import { AccessDeniedError } from '../nbd/negotiation.js';
import type { Export, Exports, Identity } from '../nbd/negotiation.js';
import type { ClusterAgent } from './cluster-agent.js';
import { parsePeerExport } from './cluster-disk.js';

export function loneExports(only: Export, allow: readonly string[]): Exports {
  return {
    names: (identity) => Promise.resolve(admits(allow, identity) ? [only.name] : []),
    find(name, identity) {
      if (name !== only.name && name !== '') return Promise.resolve(undefined);
      return admits(allow, identity) ? Promise.resolve(only) : Promise.reject(notAllowed(only.name, identity));
    },
  };
}

export function clusterExports(agent: ClusterAgent): Exports {
  const { storage } = agent.host;
  // A disk that is open needs nothing of the catalog.
  const ownSettings = (name: string): { allow: string[] } | undefined => agent.disks.get(name)?.tenure?.shared;
  return {
    names: async (identity) =>
      (await storage.listDisks(ignore))
        .filter(({ name, record }) => admits((ownSettings(name) ?? record.shared).allow, identity))
        .map((entry) => entry.name),
    async find(name, identity) {
      const forwarded = parsePeerExport(name);
      const diskName = forwarded?.disk ?? name;
      const isAgent = forwarded !== undefined && checkForwarder(agent, identity);
      const settings = ownSettings(diskName) ?? (await storage.findDisk(diskName))?.record.shared;
      if (!settings) return undefined;
      // An agent that forwards has checked its own client.
      if (!isAgent && !admits(settings.allow, identity)) throw notAllowed(diskName, identity);
      const disk = agent.disk(diskName);
      return forwarded ? disk.exportToPeer(forwarded.peer, forwarded.term) : disk.exportToClient();
    },
  };
}

/** Returns whether the client is known to be an agent. Without TLS none is, and with it no other may forward. */
function checkForwarder({ host, listeners: { tls } }: ClusterAgent, identity: Identity): boolean {
  if (!tls) return false;
  const hostIds = host.members.all().map((member) => member.id);
  if (identity !== undefined && tls.isAgent(identity, host.id, hostIds)) return true;
  throw new AccessDeniedError(`${describe(identity)} is not an agent; tls.agents in the configuration lists those`);
}

function admits(allow: readonly string[], identity: Identity): boolean {
  return allow.length === 0 || (identity !== undefined && allow.includes(identity));
}

function notAllowed(disk: string, identity: Identity): AccessDeniedError {
  return new AccessDeniedError(
    `disk ${disk} is limited to named TLS identities, and not open to ${describe(identity)}`,
  );
}

function describe(identity: Identity): string {
  return identity === undefined ? 'a client with no identity' : JSON.stringify(identity);
}
