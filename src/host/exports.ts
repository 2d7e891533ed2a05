/** The disks that an agent offers over NBD, and who may use them. */
import type { SharedState } from '../catalog/record.js';
import { beingRestored } from '../copy/restore.js';
import { AccessDeniedError, type Export, type Exports, type Identity } from '../frontend/negotiation.js';
import type { AgentTls } from '../frontend/tls.js';
import { PeerServer } from '../peer/peer-server.js';
import { takeInventory } from '../storage/inventory.js';
import type { Storage } from '../storage/storage.js';
import { failIfIncomplete } from '../storage/unread.js';
import { ForebayError, ignore } from '../util/errors.js';
import type { HostDisks } from './host-disks.js';
import { parsePeerExport, refuseOtherCluster, type LinkNeeds } from './links.js';
import { exportSnapshot, exportSnapshotToPeer, readableSnapshots } from './snapshot-exports.js';

interface ExportNeeds extends LinkNeeds {
  readonly storage: Storage;
  readonly disks: Pick<HostDisks, 'get' | 'ensure' | 'owned'>;
  readonly listeners: { readonly tls: Pick<AgentTls, 'isAgent'> | undefined };
}

/** The one disk of `forebay serve`, which is also the default export. */
export function standaloneExports(only: Export, allow: readonly string[]): Exports {
  return {
    names: (identity) => Promise.resolve(admits(allow, identity) ? [only.name] : []),
    find(name, identity) {
      if (name !== only.name && name !== '') return Promise.resolve(undefined);
      return admits(allow, identity) ? Promise.resolve(only) : Promise.reject(notAllowed(only.name, identity));
    },
  };
}

/** Every host exports every disk of the cluster, and every snapshot as `disk@snapshot`. */
export function clusterExports(needs: ExportNeeds): Exports {
  const { disks, listeners, membership, storage } = needs;
  // The settings of a disk that is open here are known, so its clients can connect while the catalog is away.
  const ownSettings = (name: string): SharedState | undefined => {
    const control = disks.get(name)?.owned?.control;
    return control && { ...control.settings, history: control.snapshots.history };
  };
  const peers = new PeerServer(needs.env, { host: membership.id, catalogId: storage.identity.id! }, storage.heldPools);
  return {
    greetPeer(greeting, identity) {
      checkAgent(needs, identity);
      return peers.greet(greeting);
    },
    async names(identity) {
      const { entries, unread } = await takeInventory(needs);
      // NBD has no way to say that a list is incomplete. So a disk whose record cannot be read is listed, and a client that
      // asks for it gets the cause. With TLS its name may be meant only for some identities, so then the whole list is refused.
      failIfIncomplete(unread.filter(({ kind, name }) => kind !== 'disk' || (listeners.tls && !ownSettings(name))));
      const stored = new Map(entries.map(({ name, record }) => [name, record.shared]));
      const names = new Set([...entries, ...unread, ...disks.owned()].map(({ name }) => name));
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
      const isAgent = forwarded !== undefined && checkAgent(needs, identity);
      const settings = ownSettings(diskName) ?? (await storage.findDisk(diskName))?.record.shared;
      if (!settings) return undefined;
      // An agent that forwards has checked its own client.
      if (!isAgent && !admits(settings.allow, identity)) throw notAllowed(diskName, identity);
      if (forwarded) refuseOtherCluster(membership, storage.identity, forwarded);
      const disk = disks.ensure(diskName);
      if (forwarded && snapshot !== undefined) return exportSnapshotToPeer(disk, [snapshot, more[0]]);
      if (forwarded) {
        await disk.openIfOwn();
        if (!disk.owned) throw new ForebayError(`host ${membership.id} does not own disk ${diskName}`);
        return disk.router.exportToPeer(disk.owned, forwarded.peer, forwarded.term);
      }
      if (snapshot !== undefined) return exportSnapshot(needs, disk, settings.history, [snapshot, ...more].join('@'));
      if (!settings.history?.restoring) return disk.router.exportToClient((await disk.reach()).sizeBytes);
      // The restore goes on only while the disk has an owner, so the refused client at least gets it one.
      disk.findRoute().catch(ignore);
      throw beingRestored(diskName);
    },
  };
}

/** Returns whether TLS proves the client to be an agent. With TLS, any other client is refused. */
function checkAgent({ membership, listeners: { tls } }: ExportNeeds, identity: Identity): boolean {
  if (!tls) return false;
  const hostIds = membership.members.all().map((member) => member.id);
  if (identity !== undefined && tls.isAgent(identity, membership.id, hostIds)) return true;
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
