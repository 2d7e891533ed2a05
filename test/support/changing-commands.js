/**
 * Every command that changes something, as the requests that the command line sends for it. `vm1` has the running guest.
 * `isDone` is given what `describeSite` finds. A removal that an outage cuts short cannot be repeated, and leaves files
 * for the operator to delete, so it also has `isDoneButForFiles`.
 */
import { KiB } from '../../src/util/units.js';
import { ownedDisk } from './insides.js';
import { SharedImage } from '../soak/image.js';
import { allowResizing } from './failing-calls.js';

const disk = 'vm1';
const BYTES = 64 * KiB;

/** Each step is a request, or a function of the scene. The same host is asked throughout, as by one operator. */
const steps =
  (...all) =>
  async (scene) => {
    scene.first ??= { owner: scene.owner, other: scene.site.hosts.find((it) => it !== scene.owner) };
    for (const step of all)
      await (typeof step === 'function' ? step(scene) : scene.ask(step, scene.first.asked ?? scene.first.owner));
  };
const create = (name, more) => ({
  command: 'create',
  disk: name,
  sizeBytes: BYTES,
  datastore: 'slow',
  copies: 1,
  ...more,
});
const move = (where) => [
  { command: where.pools ? 'moveLog' : 'moveImage', disk, ...where },
  { command: 'awaitMove', disk, ...where },
];
const snapshot = (...disks) => ({ command: 'createSnapshot', disks, name: 's' });
const awaitCopy = (name) => ({ command: 'awaitCopy', disk, name });
const mirror = [{ command: 'createMirror', disk, name: 'm', datastore: 'spare' }, awaitCopy('m')];
const split = [{ command: 'splitMirrors', disks: [disk], name: 'm' }, awaitCopy('m')];
const tie = (name, more) => ({ command: 'setVm', disk: name, vm: 'guest', ...more });
const filesOf = ({ files }, pattern) => files.filter((it) => pattern.test(it) && !/\.tmp$/.test(it)).length;

const set = (fields, isSet, more) => ({
  run: steps({ command: 'set', disk, ...fields }),
  isDone: ({ disks }) => isSet(disks.vm1),
  ...more,
});

const resize = (...first) => ({
  prepare: steps(...first, allowResizing),
  run: steps({ command: 'resize', disk, sizeBytes: 2 * BYTES }),
  isDone: ({ disks }) => disks.vm1.sizeBytes === 2 * BYTES,
});

export const COMMANDS = {
  'disk create': {
    run: steps(create('db')),
    isDone: (now) => now.disks.db?.sizeBytes === BYTES && filesOf(now, /db\.raw/) === 2,
  },
  'disk create, spanned and with two copies': {
    setting: { poolCount: 2 },
    run: steps(create('db', { others: ['spare'], copies: 2 })),
    isDone: (now) => now.disks.db?.span !== undefined && filesOf(now, /db\.raw/) === 4,
  },
  'disk add': {
    prepare: ({ site }) => site.images.set('/slow/old.raw', new SharedImage(site, Buffer.alloc(BYTES), true)),
    run: steps({ command: 'add', disk: 'db', image: '/slow/old.raw', copies: 1, knownRaw: false }),
    isDone: (now) => now.disks.db !== undefined && filesOf(now, /old\.raw/) === 2,
  },
  'disk add, of an export': {
    prepare: ({ site }) => site.images.set('nbd://san/db', new SharedImage(site, Buffer.alloc(BYTES), false)),
    run: steps({ command: 'add', disk: 'db', image: 'nbd://san/db', datastore: 'spare', copies: 1, knownRaw: false }),
    isDone: ({ disks }) => disks.db !== undefined,
  },
  'disk set --order --priority --rewind-window --label --allow-anyone': set(
    { order: 'fifo', priority: 'high', rewindMs: 1000, labels: { team: 'web' }, allow: [] },
    (it) => it.order === 'fifo' && it.priority === 'high' && it.rewindMs === 1000 && it.labels.team === 'web',
  ),
  'disk set --mode write-through': set({ mode: 'write-through' }, (it) => it.mode === 'write-through'),
  'disk set --mode write-back': set({ mode: 'write-back' }, (it) => it.mode === 'write-back', {
    prepare: steps({ command: 'set', disk, mode: 'write-through' }),
  }),
  'disk set --copies 1': set({ copies: 1 }, (it) => it.copies === 1 && it.pools.length === 1, {
    setting: { poolCount: 2 },
  }),
  'disk set --copies 2': set({ copies: 2 }, (it) => it.copies === 2 && it.pools.length === 2, {
    setting: { poolCount: 2 },
    prepare: steps({ command: 'set', disk, copies: 1 }, (scene) =>
      scene.until('the second copy to be removed', () => !scene.record.shared.stale),
    ),
  }),
  'disk set --vm': {
    prepare: steps((scene) => scene.ask(create('db'), scene.first.other), tie('db')),
    run: steps(tie(disk, { priority: 'high' })),
    isDone: ({ disks }) => disks.vm1.vm === 'guest' && disks.db.priority === 'high',
  },
  'disk set --priority, for a whole guest': {
    prepare: steps(create('db'), tie('db'), tie(disk)),
    run: steps({ command: 'set', disk, priority: 'low' }),
    isDone: ({ disks }) => disks.vm1.priority === 'low' && disks.db.priority === 'low',
  },
  'disk set --no-vm': {
    prepare: steps(create('db'), tie('db'), tie(disk)),
    run: steps(tie(disk, { vm: null })),
    isDone: ({ disks }) => disks.vm1.vm === undefined,
  },
  'disk resize': resize(),
  'disk resize, spanned': resize(...move({ datastores: ['slow', 'spare'] })),
  'disk remove': {
    prepare: steps(create('db')),
    run: steps({ command: 'remove', disk: 'db', deleteImage: false }),
    isDone: (now) => !now.disks.db && filesOf(now, /db\.raw/) === 1,
    isDoneButForFiles: ({ disks }) => !disks.db,
  },
  'disk remove --delete-image': {
    prepare: steps(create('db', { others: ['spare'] }), snapshot('db')),
    run: steps({ command: 'remove', disk: 'db', deleteImage: true }),
    isDone: (now) => !now.disks.db && filesOf(now, /db\.raw/) === 0,
    isDoneButForFiles: ({ disks }) => !disks.db,
  },
  'disk move --host': {
    run: steps((scene) => scene.ask({ command: 'move', disk, host: scene.first.other.id }, scene.first.owner)),
    isDone: ({ disks }) => Boolean(disks.vm1.placedOn),
  },
  'disk move --datastore': {
    prepare: steps(snapshot(disk)),
    run: steps(...move({ datastores: ['spare', 'third'] })),
    isDone: (now) => now.disks.vm1.span !== undefined && filesOf(now, /^\/slow/) === 0,
  },
  'disk move --pool': {
    setting: { poolCount: 3 },
    run: steps(...move({ pools: ['ssd', 'ssd3'] })),
    isDone: ({ disks }) => disks.vm1.pools.toSorted().join() === 'ssd,ssd3',
  },
  'disk move --cancel': {
    setting: { copyStepBytes: 4 * KiB },
    prepare: steps(
      { command: 'setRate', datastore: 'spare', bytesPerSecond: 1 },
      { command: 'moveImage', disk, datastores: ['spare'] },
    ),
    run: steps({ command: 'cancelMove', disk }, { command: 'awaitMove', disk }),
    isDone: (now) => now.disks.vm1.mirrors.length === 0 && filesOf(now, /^\/spare/) === 0,
  },
  'host evacuate': {
    run: steps((scene) => scene.ask({ command: 'evacuate', host: scene.first.owner.id }, scene.first.owner)),
    isDone: ({ disks }) => Boolean(disks.vm1.placedOn),
  },
  'pool evacuate': {
    setting: { poolCount: 3 },
    run: steps({ command: 'evacuatePool', pool: 'ssd2' }),
    isDone: ({ disks }) => !disks.vm1.pools.includes('ssd2'),
  },
  'snapshot create': { run: steps(snapshot(disk)), isDone: ({ disks }) => disks.vm1.snapshots.length === 1 },
  'snapshot create, for a group': {
    prepare: steps((scene) => scene.ask(create('db'), scene.first.other)),
    run: steps(snapshot(disk, 'db')),
    isDone: ({ disks }) => disks.vm1.snapshots.length === 1 && disks.db.snapshots.length === 1,
  },
  'snapshot delete': {
    prepare: steps(snapshot(disk), (scene) => scene.work(3, 'write'), { command: 'drain', disk }),
    run: steps({ command: 'deleteSnapshot', disk, name: 's' }),
    isDone: ({ disks }) => disks.vm1.snapshots.length === 0,
  },
  'snapshot restore': {
    prepare: steps(create('db'), snapshot('db'), ({ first }) =>
      ownedDisk(first.owner.agent, 'db').device.write(0, Buffer.alloc(4 * KiB, 1)),
    ),
    run: steps({ command: 'restoreSnapshot', disk: 'db', name: 's' }),
    isDone: ({ disks }) => disks.db.snapshots.length === 2 && !disks.db.isRestoring,
  },
  'snapshot clone': {
    prepare: steps(snapshot(disk)),
    run: steps({ command: 'cloneSnapshot', disk, name: 's', to: 'clone' }, awaitCopy('clone')),
    isDone: ({ disks }) => disks.clone !== undefined,
  },
  'mirror create': { run: steps(...mirror), isDone: ({ disks }) => disks.vm1.mirrors[0] === 'm is current' },
  'mirror split': {
    prepare: steps(...mirror),
    run: steps(...split),
    isDone: ({ disks }) => disks['vm1-m'] !== undefined,
  },
  'mirror resync': {
    prepare: steps(...mirror, ...split),
    run: steps({ command: 'resyncMirror', disk, name: 'm', mayDiscard: false }, awaitCopy('m')),
    isDone: ({ disks }) => !disks['vm1-m'] && disks.vm1.mirrors[0] === 'm is current',
  },
  'mirror delete': {
    prepare: steps(...mirror),
    run: steps({ command: 'deleteMirror', disk, name: 'm' }),
    isDone: (now) => now.disks.vm1.mirrors.length === 0 && filesOf(now, /^\/spare/) === 0,
  },
};

const moveTo = (which, prepare) => ({
  prepare,
  run: (scene) => steps({ command: 'move', disk, host: scene.first[which].id })(scene),
  isDone: ({ disks }, { first }) => Object.values(disks).every(({ placedOn }) => placedOn === first[which].id),
});
const reading = (...all) => ({ run: steps(...all), isDone: () => true });

/** More commands for `changing-hands.js`, whose `isDone` also gets the scene. Some take the place of one above. */
export const OTHER_COMMANDS = {
  'disk move --host': moveTo('other'),
  'disk move --host, to its owner': moveTo('owner'),
  'disk move --host, for a whole guest': moveTo('other', steps(create('db'), tie('db'), tie(disk))),
  'host evacuate': { ...COMMANDS['host evacuate'], isDone: (_, { owner, first }) => owner && owner !== first.owner },
  drain: { run: steps({ command: 'drain', disk }), isDone: (_, { owned }) => owned?.control.status().dirtyBytes === 0 },
  'status and lists': reading(
    { command: 'status' },
    { command: 'listSnapshots', disks: [disk] },
    { command: 'listMirrors', disks: [disk] },
  ),
  'snapshot diff': {
    ...reading({ command: 'diffSnapshots', disk, name: 's', other: 't', offset: 0 }),
    prepare: steps(snapshot(disk), (scene) => scene.work(3, 'write'), { ...snapshot(disk), name: 't' }),
  },
};
