/** The disks that an agent offers over NBD, and who may use them. */
import type { SharedState } from '../catalog/record.js';
import { ignore } from '../util/errors.js';
import { AccessDeniedError } from '../frontend/negotiation.js';
import type { Export, Exports, Identity } from '../frontend/negotiation.js';
import type { ClusterAgent } from '../agent/agent.js';
import { takeInventory } from '../storage/inventory.js';
import { failIfIncomplete } from '../storage/unread.js';
import { parsePeerExport, refuseOtherCluster } from './links.js';
import { exportSnapshot, exportSnapshotToPeer, readableSnapshots } from './snapshot-exports.js';
import { beingRestored } from '../copy/restore.js';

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
  const ownSettings = (name: string): SharedState | undefined => {
    const owned = agent.disks.get(name)?.owned;
    return owned && { ...owned.shared, history: owned.keeper.history.current };
  };
  return {
    async names(identity) {
      const { entries, unread } = await takeInventory(agent.host);
      // NBD cannot call a list incomplete. A disk whose record cannot be read is listed, and a client that asks for it
      // is told why not. With TLS its name may be meant only for some identities, so then the whole list is refused.
      failIfIncomplete(
        unread.filter(({ kind, name }) => kind !== 'disk' || (agent.listeners.tls && !ownSettings(name))),
      );
      const stored = new Map(entries.map(({ name, record }) => [name, record.shared]));
      const names = new Set([...entries, ...unread, ...agent.ownDisks()].map(({ name }) => name));
      const lists = [...names].sort().map(async (name) => {
        const { allow = [], history } = ownSettings(name) ?? stored.get(name) ?? {};
        if (!admits(allow, identity)) return [];
        return [name, ...(await readableSnapshots(storage, history)).map((it) => `${name}@${it.name}`)];
      });
      return (await Promise.all(lists)).flat();
    },
    async find(name, identity) {
      const forwarded = parsePeerExport(name);
      const [diskName = '', snapshot, ...more] = (forwarded?.disk ?? name).split('@');
      const isAgent = forwarded !== undefined && checkForwarder(agent, identity);
      const settings = ownSettings(diskName) ?? (await storage.findDisk(diskName))?.record.shared;
      if (!settings) return undefined;
      // An agent that forwards has checked its own client.
      if (!isAgent && !admits(settings.allow, identity)) throw notAllowed(diskName, identity);
      if (forwarded) refuseOtherCluster(agent.host, forwarded);
      const disk = agent.disk(diskName);
      if (forwarded && snapshot !== undefined) return exportSnapshotToPeer(disk, [snapshot, more[0]]);
      if (forwarded) return disk.router.exportToPeer(forwarded.peer, forwarded.term);
      if (snapshot !== undefined)
        return exportSnapshot(agent.host, disk, settings.history, [snapshot, ...more].join('@'));
      if (!settings.history?.restoring) return disk.router.exportToClient();
      // The restore goes on only once the disk has an owner.
      disk.findRoute().catch(ignore);
      throw beingRestored(diskName);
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
