/** What an operator gets wrong on an ordinary day. A guest may be refused for a while, but never gets wrong data. */
import { planRebuild } from '../../src/agent/offline/rebuild.js';
import { datastoresOf, pageMapOf } from '../../src/catalog/page-map.js';
import { findMove } from '../../src/catalog/snapshots.js';
import { clusterMarkBeside } from '../../src/storage/image-marks.js';
import { sleep } from '../../src/util/clock.js';
import { Medium } from '../fakes/medium.js';
import { DISK_BYTES } from './guest.js';
import { SharedImage } from './image.js';
import { atSomeCall, lasting, pickHost, watchFor } from './moments.js';

const CATALOG = '/catalog/soak';

const namesUnder = ({ volume }, root) => [...volume.names].filter(([path]) => path.startsWith(`${root}/`));

/** The highest version of a disk's record that has a whole backup. */
export function backedUpVersion({ volume }, disk) {
  const versions = [...volume.names].map(([path, { bytes }]) =>
    bytes?.length > 0 ? Number(path.split(`/soak@${disk}@`)[1]?.replace('.json', '') ?? 0) : 0,
  );
  return Math.max(...versions);
}

export function copyCatalog(site) {
  return namesUnder(site, CATALOG)
    .filter(([path]) => !path.endsWith('.tmp'))
    .map(([path, node]) => [path, node === 'directory' ? node : Buffer.from(node.bytes)]);
}

/** With no files, the catalog is lost. */
export function replaceCatalog(site, files) {
  const { volume } = site;
  const directories = [
    CATALOG,
    ...namesUnder(site, CATALOG).flatMap(([path, node]) => (node === 'directory' ? path : [])),
  ];
  for (const [path] of namesUnder(site, CATALOG)) volume.names.delete(path);
  for (const [path, node] of files) volume.names.set(path, node === 'directory' ? node : new Medium(Buffer.from(node)));
  for (const path of [...directories, ...files.flatMap(([path, node]) => (node === 'directory' ? path : []))])
    volume.syncDirectory(path);
  site.checks.afterStep(`${CATALOG}/disks/`);
}

/** Runs `forebay catalog rebuild` on a machine of the operator's own, and gives its report. */
export async function rebuildCatalog(site, lostPools) {
  const { env, platform } = site.operatorsMachine('the rebuild');
  const plan = await planRebuild(env, { ...site.config, hostId: 'operator' }, platform, lostPools);
  site.say('the rebuild', 'finds', plan.report);
  await plan.apply();
  return plan.report;
}

function stopEverything(site) {
  site.mayHostsStart = false;
  for (const host of site.hosts) host.kill();
}

function startEverything(site) {
  site.mayHostsStart = true;
  for (const host of site.hosts) void host.start();
}

/** The stated limits: records have backups from level 2 on, and a group that is still undecided may be called off. */
function canRebuild(site) {
  const isUndecided = ([path, { bytes }]) => path.endsWith('.json') && bytes.includes('"isPending"');
  const hasBackup = ({ name }) => backedUpVersion(site, name) > 0;
  return !site.startsAtLevel1 && site.guests.every(hasBackup) && !namesUnder(site, CATALOG).some(isUndecided);
}

/** The agents are started on the wrong catalog first, and only then is it rebuilt. */
async function misplaceCatalog(site, struck, isLost) {
  if (site.isCatalogMisplaced || !canRebuild(site)) return;
  site.isCatalogMisplaced = true;
  const copy = isLost ? [] : copyCatalog(site);
  await lasting(site);
  await atSomeCall(site);
  if (canRebuild(site)) {
    stopEverything(site);
    await lasting(site, 200);
    site.say('the catalog', isLost ? 'is lost' : 'is replaced by an old copy');
    replaceCatalog(site, copy);
    site.wasCatalogLost ||= isLost;
    struck();
    startEverything(site);
    await lasting(site);
    stopEverything(site);
    const { problems } = await rebuildCatalog(site);
    const lost = problems.find(({ disk, problem }) => site.guest(disk) && !/last change/.test(problem));
    if (lost) site.fail(`the rebuild says of ${lost.disk}: ${lost.problem}`);
    site.count('rebuilds');
    startEverything(site);
  }
  site.isCatalogMisplaced = false;
}

function isSlowEmpty({ guests }) {
  return !guests.some(({ durability }) => datastoresOf(pageMapOf(durability.record)).includes('slow'));
}

/**
 * The stated limit: a datastore with no images cannot be told from a bare mount point, so a move may begin onto one. Once
 * the datastore is mounted again, that move cannot go on, and its error tells the operator to cancel it.
 */
async function cancelMoveOnto(site, bare, { name: disk, durability }) {
  const isMarked = (image) => site.volume.names.has(clusterMarkBeside(image));
  const isStuck = ({ image }) => isMarked(image.replace('/slow', bare)) && !isMarked(image);
  while (findMove(durability.record.shared.history)?.move.parts.some(isStuck)) {
    await pickHost(site).command({ command: 'cancelMove', disk });
    await sleep(site.clock, 1000);
  }
}

export const MISTAKES = {
  oldCatalog: (site, struck) => misplaceCatalog(site, struck, false),
  lostCatalog: (site, struck) => misplaceCatalog(site, struck, true),
  /** Two hosts add one image at once, which may be a guest's. Whoever fails then tries to clean up after it. */
  async racingCommands(site, struck) {
    const { guests, hosts, images, random } = site;
    const tag = site.randomId().slice(0, 6);
    const live = random.chance(0.3) && random.pick(guests).durability.record.image;
    const image = live || `/spare/race-${tag}.raw`;
    if (!live) images.set(image, new SharedImage(site, Buffer.alloc(DISK_BYTES), true));
    let running = 0;
    const race = hosts.slice(0, 2).map(async (host) => {
      const disk = `race-${tag}-${host.id}`;
      await lasting(site, random.pick([0, 1, 5]));
      if (host.takesCommands && ++running === 2) struck();
      const outcome = await host.attempt({
        command: 'add',
        disk,
        image,
        datastore: 'spare',
        copies: 1,
        knownRaw: true,
      });
      running--;
      if (!outcome.isDone && !outcome.isUnsure) await host.command({ command: 'remove', disk, deleteImage: true });
      return outcome.isDone ? [disk] : [];
    });
    const winners = (await Promise.all(race)).flat();
    if (winners.length > (live ? 0 : 1)) site.fail(`${image} was added as ${winners.join(' and ')}`);
    if (!live && !images.has(image)) site.fail(`${image} was deleted through a disk that was never added`);
    for (const disk of winners) await pickHost(site).command({ command: 'remove', disk, deleteImage: true });
  },
  /** A host boots without one of its mounts. The catalog may also go from under a running agent. */
  async missingMount(site, struck) {
    const { config, random, volume } = site;
    const host = pickHost(site);
    const pools = Object.keys(config.pools).filter((pool) => !config.pools[pool].isLocal);
    const mount = site.isOnHosts ? '/slow' : random.pick(['/catalog', '/slow', ...pools.map((pool) => `/${pool}`)]);
    // Before its first use, nothing can tell storage from a bare mount point.
    const isUsed = (pool) =>
      volume.names.has(`${CATALOG}/pools/${pool}.json`) && volume.names.has(`/${pool}/hosts/soak/a`);
    if (host.missingMount || site.isCatalogMisplaced || site.isAlwaysLocal || !pools.every(isUsed)) return;
    site.say(host.id, `has nothing mounted at ${mount}`);
    site.isPoolTroubled = true;
    if (mount !== '/catalog' || random.chance(0.5)) host.kill();
    const wasEmpty = isSlowEmpty(site);
    const bare = host.unmount(mount);
    void host.start();
    await watchFor(site, `${host.id} finds a bare mount point`, struck);
    host.missingMount = undefined;
    // The stated limit: a host that finds neither the catalog nor any pool takes the cluster for a new one.
    const isExcused = (path) => site.wasCatalogLost && pools.length === 1 && path === `${bare}/pool.json`;
    const made = namesUnder(site, bare).find(([path]) => /\.json$|\.seg$/.test(path) && !isExcused(path));
    if (made) site.fail(`${made[0]} was made under a bare mount point`);
    if (mount === '/slow' && (wasEmpty || isSlowEmpty(site)))
      for (const guest of site.guests) void cancelMoveOnto(site, bare, guest);
  },
};

/** An upgrade of the format level is no mistake, but it may come at any moment. */
export const UPGRADE = {
  async upgrade(site, struck) {
    void pickHost(site).command(
      { command: 'upgradeCatalog', isDryRun: false },
      ({ previousLevel, level }) => previousLevel < level && struck(),
    );
  },
};
