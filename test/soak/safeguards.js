/** A loader hook that spoils memory that is given back, and can take a safeguard out to show that seeds would notice. */

/** For each: the source file, a piece of it, and what replaces that. */
export const SAFEGUARDS = {
  // The sync is a flag that segments are opened with, and the simulated files stand in for that.
  sync: ['test/fakes/simulated-files.ts', /medium\.sync\(position, data\.length\)/, "path.endsWith('.seg') || $&"],
  lease: ['src/staging/staged-disk.ts', /if \(!lease\.isHeld\)/, 'if (false)'],
  barrier: ['src/destage/round.ts', /record\.barrier/, 'false'],
  lock: ['src/destage/destager.ts', /this\.settings\.lockImage\?\.\(\)/, 'undefined'],
  delisting: ['src/log/replica-set.ts', /if \(this\.delist\)\s+await/, 'if (false) await'],
  reconciling: ['src/log/recovery.ts', /await reconcile\(.*/, ';'],
  backfill: ['src/log/backfill.ts', /await this\.bring\(segment\)/, ''],
  saving: ['src/snapshot/difference-file.ts', /await this\.device\.flush\(\);/g, ''],
  hold: ['src/staging/staged-disk.ts', /this\.holds\.add\(release\)/, ''],
  gate: ['src/snapshot/creation.ts', /this\.gates\.add\(mark\)/, ''],
  issued: ['src/log/issued.ts', /await this\.register\.store\(.*/, ''],
  tie: ['src/staging/consistency-group.ts', /behind\.length === 0/, 'true'],
  fences: ['src/log/lease.ts', /eachReplica\(this\.file, check\)/, 'check(this.file)'],
  repeating: ['src/copy/mirror-pair.ts', /transfer\.repeatOn\(target\)/, 'Promise.resolve()'],
  rereading: ['src/destage/delegated-round.ts', /await allEnded\(copies\.map\(check\)\)/, ''],
  spanning: [
    'src/datastore/spanned-image.ts',
    /this\.all\.map\(\(part\) => part\.flush\(\)\)/,
    '[this.all[0].flush()]',
  ],
};

const SPOILING = ['src/io/buffers.ts', /memory\.isLent = false;/, '$& buffer.fill(0xa5);'];

let changes;

export function initialize(removed) {
  changes = removed ? [SPOILING, SAFEGUARDS[removed]] : [SPOILING];
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  const [file, piece, replacement] = changes.find(([name]) => url.endsWith(`/${name}`)) ?? [];
  if (!file) return loaded;
  const source = String(loaded.source);
  if (!piece.test(source)) throw new Error(`${file} no longer has ${piece}. Bring safeguards.js up to date.`);
  return { ...loaded, source: source.replace(piece, replacement) };
}
