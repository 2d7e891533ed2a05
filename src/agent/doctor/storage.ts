/** Examines a site's directories side by side, and gives up on those that hang. */
import { constants, type BigIntStats } from 'node:fs';
import { open, readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import type { Environment } from '../../io/environment.js';
import { readPoolId } from '../../log/pool.js';
import { finishesWithin } from '../../util/clock.js';
import { errorMessage, ignore, unlessMissing } from '../../util/errors.js';
import { formatDuration } from '../../util/units.js';
import { checkCatalog } from './catalog.js';
import {
  checkImage,
  checkPoolId,
  fileSizes,
  findUseWithoutCatalog,
  judgeSpace,
  readExpected,
  type Expected,
} from './contents.js';
import { about, failure, PATIENCE_MS, warning, type Finding, type Result } from './finding.js';
import { checkLostLocks } from './locks.js';
import { isNfs, judgeFileSystem, judgeMounted, mayBeRemote, parseMounts, type Mount } from './mounts.js';
import { findDrive, judgeOverlap, type Location } from './overlap.js';
import { subjectOf, type Place, type Site } from './place.js';
import { probe } from './probes.js';

/** A step may yield `undefined`, which only shows that the storage still answers. */
type Steps = AsyncGenerator<Result | undefined>;

export class StorageExamination {
  private readonly expected: Promise<Expected>;
  private readonly locations = new Map<Place, Location>();
  private usesNfs = false;

  constructor(
    private readonly env: Environment,
    private readonly site: Site,
  ) {
    this.expected = readExpected(env, site);
  }

  async run(): Promise<Finding[]> {
    const { places } = this.site;
    const results = await Promise.all(places.map((place) => this.follow(place, this.examine(place))));
    const findings = places.flatMap((place, index) =>
      about(subjectOf(place), [...results[index]!, ...judgeOverlap(place, this.locations)]),
    );
    return [...findings, ...about('host', await checkLostLocks(this.usesNfs))];
  }

  private async follow({ path }: Place, steps: Steps): Promise<Result[]> {
    const results: Result[] = [];
    try {
      for (let next; await finishesWithin(this.env.clock, PATIENCE_MS, (next = steps.next()));) {
        const step = await next;
        if (step.done) return results;
        if (step.value) results.push(step.value);
      }
    } catch (error) {
      return [
        ...results,
        failure('usable', errorMessage(error), `Make ${path} a directory that the agent's user can use.`),
      ];
    }
    // Removes the temporary files, should the call that hangs ever end.
    steps.return(undefined).catch(ignore);
    const message = `${path} did not answer within ${formatDuration(PATIENCE_MS)}`;
    return [...results, failure('answers', message, 'Check its server, network or device, and that it is not frozen.')];
  }

  private async *examine(place: Place): Steps {
    const found = yield* this.locate(place);
    if (found === undefined) return;
    const { path, newName } = found;
    const { mount, stats } = await findMount(path);
    this.locations.set(place, {
      directory: `${stats.dev}/${stats.ino}/${newName}`,
      device: mount ? await findDrive(mount.device) : String(stats.dev),
      // An id that cannot be read is reported with the pool's identity.
      poolId: place.role === 'pool' ? await readPoolId(this.env.files, place.path).catch(() => undefined) : undefined,
    });
    if (mount) {
      this.usesNfs ||= isNfs(mount);
      yield checkMounted(path, mount);
      yield* judgeFileSystem(mount, place);
    } else {
      yield warning('mounted', 'the kernel lists no mount for it', 'Run this outside any chroot.');
    }
    yield* this.checkIdentity(place);
    yield* this.checkSpace(place, path);
    yield* probe(path, place, mount !== undefined && mayBeRemote(mount));
  }

  /** Returns the directory itself, or the one in which an agent would create it under `newName`. */
  private async *locate({
    role,
    name,
    path,
  }: Place): AsyncGenerator<Result | undefined, { path: string; newName: string } | undefined> {
    const found = await unlessMissing(realpath(path));
    if (found !== undefined) return { path: found, newName: '' };
    yield;
    const isNew = role === 'catalog' || (role === 'pool' && !(await this.expected).poolIds.get(name));
    const parent = isNew ? await unlessMissing(realpath(dirname(path))) : undefined;
    yield parent === undefined
      ? failure('exists', `${path} does not exist`, 'Mount it, or create it if it is new.')
      : warning('exists', `${path} does not exist yet`, `Mount it, unless an agent should create it in ${parent}.`);
    return parent === undefined ? undefined : { path: parent, newName: basename(path) };
  }

  private async *checkIdentity(place: Place): Steps {
    const { cluster } = this.site;
    const expected = await this.expected;
    yield;
    if (!cluster) return;
    if (place.role === 'catalog') yield* checkCatalog(this.env, this.site);
    else if (place.role === 'datastore') yield checkImage(place, expected);
    else if (place.role === 'pool' && !place.isLocal) yield checkPoolId(this.env, place, cluster.name, expected);
    else if (place.role === 'pool' && expected.lacksCatalog)
      yield findUseWithoutCatalog(join(place.path, 'local', cluster.name));
  }

  private async *checkSpace(place: Place, path: string): Steps {
    const freeBytes = await this.env.files.freeBytes(path);
    let ownBytes = 0;
    for (const directory of place.ownDirectories ?? []) {
      if (freeBytes >= place.neededBytes) break;
      for await (const bytes of fileSizes(directory)) {
        ownBytes += bytes;
        yield;
      }
    }
    yield judgeSpace(place, freeBytes, ownBytes);
  }
}

async function checkMounted(path: string, mount: Mount): Promise<Result> {
  try {
    return judgeMounted(path, mount, (await unlessMissing(readFile('/etc/fstab', 'utf8'))) ?? '');
  } catch (error) {
    const message = `${path} is on the mount ${mount.point}, but /etc/fstab cannot be read: ${errorMessage(error)}`;
    return warning('mounted', message, 'Check by hand that no other mount belongs there.');
  }
}

/** Asks the kernel by way of a descriptor, since paths alone mislead where one mount covers another. */
async function findMount(path: string): Promise<{ mount: Mount | undefined; stats: BigIntStats }> {
  const directory = await open(path, constants.O_RDONLY | constants.O_DIRECTORY);
  try {
    const id = /^mnt_id:\s*(\d+)/m.exec(await readFile(`/proc/self/fdinfo/${directory.fd}`, 'utf8'))?.[1];
    const mounts = parseMounts(await readFile('/proc/self/mountinfo', 'utf8'));
    return { mount: mounts.find((mount) => mount.id === Number(id)), stats: await directory.stat({ bigint: true }) };
  } finally {
    await directory.close();
  }
}
