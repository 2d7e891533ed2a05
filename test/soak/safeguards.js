/**
 * A module hook that edits the source as it is loaded. It always overwrites memory that is given back for reuse. It can
 * also take one safeguard out, to show that the simulation would notice if that safeguard were lost.
 */
import { readFileSync } from 'node:fs';

/**
 * For each safeguard:
 * - `edit` is the source file, a piece of it, and what replaces that piece.
 * - `focus` steers every seed towards what needs the safeguard. See `runSeed`.
 * - `caughtAs` matches the failures that its loss may cause.
 */
export const SAFEGUARDS = {
  /** A record is synced before it is acknowledged. Segments are opened with a flag for that, so the fake is edited. */
  sync: {
    edit: ['test/fakes/simulated-files.ts', /medium\.sync\(position, data\.length\)/, "path.endsWith('.seg') || $&"],
    focus: { only: ['powerCut'] },
    caughtAs: /^promise 1/,
  },
  /** A record is acknowledged only after all before it, whichever is written first. */
  inOrder: {
    edit: ['src/log/log.ts', /this\.appends\[0\]!?\s*\.written/, 'Promise.race(this.appends.map((it) => it.written))'],
    focus: { only: ['cutInOverlap'] },
    caughtAs: /^promise [12]|is damaged|fails its checksum/,
  },
  /** A record says which of those before it were not yet durable. Without that, a torn one passes for damage. */
  durableMark: {
    edit: ['src/log/record.ts', /sequence - overlap/, 'sequence'],
    focus: { only: ['cutInOverlap'] },
    caughtAs: /^promise [12]|is damaged|fails its checksum/,
  },
  /** An owner checks its lease before it answers. */
  lease: {
    edit: ['src/staging/staged-disk.ts', /if \(!lease\.isHeld\)/, 'if (false)'],
    focus: { only: ['pause', 'seemsDead'] },
    caughtAs: /^promise [124]/,
  },
  /** A destage round ends where the guest flushed. */
  barrier: {
    edit: ['src/destage/round.ts', /record\.barrier/, 'false'],
    focus: { only: ['drain'] },
    caughtAs: /^promise 3/,
  },
  /** A destage round holds the image's lock. */
  lock: {
    edit: ['src/destage/destager.ts', /this\.settings\.lockImage\?\.\(\)/, 'undefined'],
    focus: { only: ['strandedWrite', 'pause'] },
    caughtAs: /^promise [34]/,
  },
  /** A replica is struck from the catalog before anything is acknowledged without it. */
  delisting: {
    edit: ['src/log/replica-set.ts', /if \(this\.delist\)\s+await/, 'if (false) await'],
    focus: { only: ['poolLost'], poolCount: 2 },
    caughtAs: /^promise 1/,
  },
  /** A new owner makes the ends of the replicas agree. */
  reconciling: {
    edit: ['src/log/recovery.ts', /await reconcile\(.*/, ';'],
    focus: { only: ['killInWrite', 'powerCut'], poolCount: 2 },
    caughtAs: /^promise [12]/,
  },
  /** A new replica gets the older segments before it counts as whole. */
  backfill: {
    edit: ['src/log/backfill.ts', /await this\.bring\(segment\)/, ''],
    focus: { only: ['poolLost', 'logMove'], poolCount: 3 },
    caughtAs: /^promise 1/,
  },
  /** The lease is renewed with every replica's fence file. */
  fences: {
    edit: ['src/log/lease.ts', /eachReplica\(this\.file, check\)/, 'check(this.file)'],
    // Splits that overlap spoil each other, so harmless faults thin them out.
    focus: { only: ['splitReach', 'redisFlushed', 'cacheRot', 'scrub'], poolCount: 2 },
    caughtAs: /^promise [124]/,
  },
  /** A successor seals the old owner's epoch in each replica that it uses. */
  seal: {
    edit: ['src/log/lease.ts', /if \(file\) await overwriteFence\(file\)/, 'if (file) await file.close()'],
    focus: { only: ['pause', 'powerCut'], layout: 'hosts' },
    caughtAs: /^promise [124]/,
  },
  /** The seal is synced, so that the host that holds the replica still has it after a power cut. */
  sealSync: {
    edit: ['src/log/lease.ts', /(fencePath\(log, epoch\), )'update'/, "$1'fill'"],
    focus: { only: ['pause', 'powerCut'], layout: 'hosts' },
    caughtAs: /^promise [124]/,
  },
  /** The host that holds a replica refuses the changes of an owner whose epoch is sealed there. */
  refusal: {
    edit: ['src/peer/holder.ts', /await this\.seals\.check\(.*?\);/g, ';'],
    focus: { only: ['pausedOwner'], layout: 'hosts', pausesMs: [600] },
    caughtAs: /^promise 4/,
  },
  /** An owner renews its lease with the peer too, and not only on its own SSD. */
  renewal: {
    edit: ['src/log/lease.ts', /eachReplica\(this\.file, check\)/, 'check(this.file)'],
    focus: { only: ['seemsDead', 'redisFlushed'], layout: 'hosts', pausesMs: [12_000] },
    caughtAs: /^promise [124]/,
  },
  /** A change to the image drops what was read ahead of it. */
  ahead: {
    edit: ['src/cache/cached-image.ts', /this\.ahead\.forget\(offset, length\);/, ''],
    focus: { only: ['drain'] },
    caughtAs: /^promise [12]/,
  },
  /** What a snapshot saves is synced before the image is overwritten. */
  saving: {
    edit: ['src/snapshot/difference-file.ts', /await this\.device\.flush\(\);/g, ''],
    focus: { only: ['blackout', 'powerCut'], actions: ['snapshot'] },
    caughtAs: /^snapshot |is damaged|fails its checksum|in vain for \S+@\S+ to be read/,
  },
  /** Writes are not acknowledged while the snapshots of a group are being marked. */
  hold: {
    edit: ['src/staging/staged-disk.ts', /this\.holds\.add\(release\)/, ''],
    focus: {
      only: ['lateAndLostMessages'],
      actions: ['group', 'group', 'read'],
      guestCount: 2,
      isOneVm: false,
      pausesMs: [200],
      order: 'fifo',
    },
    caughtAs: /^snapshot /,
  },
  /** Destaging does not pass a snapshot that is not in the catalog yet. */
  gate: {
    edit: ['src/snapshot/creation.ts', /this\.gates\.add\(mark\)/, ''],
    focus: { only: ['lateCalls', 'drain', 'mode'], actions: ['snapshot', 'past'] },
    caughtAs: /^snapshot /,
  },
  /** A new owner knows how far destaging may have got, and takes no snapshot of a time before that. */
  issued: {
    edit: ['src/log/issued.ts', /await this\.register\.store\(.*/, ''],
    focus: { only: ['kill', 'slowDatastore', 'redisFlushed'], actions: ['past'], pausesMs: [300] },
    caughtAs: /^snapshot /,
  },
  /** A disk in a consistency group waits at a barrier for the group's other disks. */
  grouping: {
    edit: ['src/staging/consistency-group.ts', /behind\.length === 0/, 'true'],
    focus: { only: ['drain'], guestCount: 2, isOneVm: true },
    caughtAs: /^promise 3/,
  },
  /** Each round is repeated on the image's mirror. */
  repeating: {
    edit: ['src/copy/mirror-pair.ts', /transfer\.repeatOn\(target\)/, 'Promise.resolve()'],
    focus: { only: ['drain'], actions: ['mirror'] },
    caughtAs: /^promise 3|^snapshot |the mirror of/,
  },
  /** A helper checks under the image's lock that its delegated round is still due. */
  rereading: {
    edit: ['src/destage/delegated-round.ts', /await allEnded\(\w+\.map\(check\)\)/, ''],
    focus: { only: ['lateHelper'] },
    caughtAs: /^promise [123]/,
  },
  /** A flush of a spanned image reaches all its parts. */
  spanning: {
    edit: ['src/datastore/spanned-image.ts', /this\.all\.map\(\(part\) => part\.flush\(\)\)/, '[this.all[0].flush()]'],
    focus: { only: ['imageMove'] },
    caughtAs: /^promise [13]/,
  },
  /** A batch and its commit are durable in the journal before the image is touched. */
  journaling: {
    edit: ['src/destage/journal-file.ts', /await device\.flush\(\);/, ''],
    focus: { only: ['powerCutInBatch'] },
    caughtAs: /^promise 3/,
  },
  /** A journal's commit is erased before a later change reaches the image. */
  retiring: {
    edit: ['src/destage/journal.ts', /await this\.file!\.erase\(\);/, ''],
    focus: { only: ['drain'], order: 'coalesce' },
    caughtAs: /^promise 3/,
  },
  /** A new owner finishes the batch that it finds committed, before it destages anything else. */
  finishing: {
    edit: ['src/destage/batches.ts', /this\.committedEndSequence > log\.checkpointSequence/, 'false'],
    focus: { only: ['killInBatch'] },
    caughtAs: /^promise 3/,
  },
};

/** A buffer that is used after it was given back then shows as wrong data. */
const POISON_FREED_MEMORY = ['src/io/buffers.ts', /memory\.is\w+ = false;/, '$& buffer.fill(0xa5);'];

/** Fails if the source has changed so that an edit would do nothing. */
export function checkEdit([file, piece]) {
  const source = readFileSync(new URL(`../../${file}`, import.meta.url), 'utf8');
  if (source.search(piece) < 0) throw new Error(`${file} no longer has ${piece}. Bring safeguards.js up to date.`);
}

let edits;

export function initialize(removed) {
  edits = removed ? [POISON_FREED_MEMORY, SAFEGUARDS[removed].edit] : [POISON_FREED_MEMORY];
  edits.forEach(checkEdit);
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  const [file, piece, replacement] = edits.find(([name]) => url.endsWith(`/${name}`)) ?? [];
  return file ? { ...loaded, source: String(loaded.source).replace(piece, replacement) } : loaded;
}
