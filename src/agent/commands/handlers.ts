/** The commands that only a cluster's agent takes, and the function that carries each one out. */
import type { Handlers } from '../../api/requests.js';
import { destageForOwner } from '../../engine/destage-for-owner.js';
import { evacuate } from '../../host/evacuation.js';
import { moveDisk, releaseDisk } from '../../host/handover.js';
import { moveReplicasAway } from '../../host/held-replicas.js';
import type { Balancer } from '../../scheduler/balancer.js';
import type { LoadMonitor } from '../../scheduler/load-monitor.js';
import type { AgentParts } from '../platform/parts.js';
import { readDatastores } from '../status/cluster-readings.js';
import { describeOwnDisks } from '../status/cluster-status.js';
import { describeOwnRates } from '../status/from-readings.js';
import { addDisk, createDisk } from './create-disk.js';
import { listStorage } from './list-storage.js';
import { mirrorHandlers } from './mirrors.js';
import { moveHandlers } from './moves.js';
import { removeDisk } from './remove-disk.js';
import { removeHost } from './remove-host.js';
import { resizeDisk } from './resize-disk.js';
import { awaitSwitch, setDisk } from './set-disk.js';
import { setVm } from './set-vm.js';
import { surveyMirrors, surveySnapshots } from './snapshot-lists.js';
import { snapshotHandlers } from './snapshots.js';
import { upgradeCatalog } from './upgrade-catalog.js';

export function clusterHandlers(parts: AgentParts, balancer: Balancer, monitor: LoadMonitor): Handlers {
  const { disks, election, engine, membership, peers, rates, storage } = parts;
  return {
    create: (request) => createDisk(parts, request),
    add: (request) => addDisk(parts, request),
    set: (request, onProgress) => setDisk(parts, request, onProgress),
    awaitSwitch: (request, onProgress) => awaitSwitch(parts, request, onProgress),
    setVm: (request) => setVm(parts, request),
    resize: (request) => resizeDisk(parts, request),
    remove: (request, onProgress) => removeDisk(parts, request, onProgress),
    surveySnapshots: (request) => surveySnapshots(parts, request.disks),
    surveyMirrors: (request) => surveyMirrors(parts, request.disks),
    ...snapshotHandlers(parts),
    ...mirrorHandlers(parts),
    ...moveHandlers(parts),

    move: (request) => moveDisk(parts, request),
    release: (request) => releaseDisk(parts, request),
    prepare: ({ disk }) => disks.ensure(disk).preload(),
    open: ({ disk }) => disks.ensure(disk).openInBackground(),
    async evacuate(request) {
      const moved = await evacuate(parts, request);
      if (request.host === membership.id) await moveReplicasAway(parts);
      return moved;
    },
    removeHost: ({ host }) => removeHost(parts, host),
    forgetHosts: ({ hosts }) => hosts.forEach((host) => membership.members.forget(host)),
    identifyCatalog: () => storage.identity.id!,
    upgradeCatalog: ({ isDryRun }) => upgradeCatalog(parts, isDryRun),
    listStorage: () => listStorage(parts),
    ownDisks: () => describeOwnDisks(parts),
    ownRates: () => describeOwnRates(membership.id, readDatastores(rates)),
    ownLoad: () => [monitor.describe()],
    destageRound: ({ disk, loan: round }) => destageForOwner({ ...parts, counts: engine.counts }, disk, round),

    balance: (request, onProgress) =>
      peers.atCoordinator(request, () => balancer.balance(request.isDryRun, onProgress), onProgress),
    welcome: (request) => peers.atCoordinator(request, () => balancer.placeNewcomer(request.disk)),
    findHelper: (request) => peers.atCoordinator(request, () => balancer.findHelper(request.excluded)),
    stepDown: (request) => peers.atCoordinator(request, () => election.stepDown().then(() => membership.id)),
    setRate: (request) =>
      peers.atCoordinator(request, () => {
        // This refuses a name that the configuration does not have.
        storage.datastore(request.datastore);
        return Promise.resolve(rates.setRate(request.datastore, request.bytesPerSecond));
      }),
  };
}
