/**
 * The commands that an agent takes, from the command line and from other agents, and the type of each one's result.
 * Agents of different versions run in one cluster, so every name and key here keeps its spelling.
 */
import { z } from 'zod';
import { MODES } from '../catalog/record.js';
import { delegatedRoundSchema } from '../destage/delegated-round.js';
import { DESTAGE_ORDERS } from '../destage/round.js';
import { PRIORITIES } from '../rate/priority.js';
import { snapshotRequestSchema } from '../snapshot/creation.js';
import { UsageError } from '../util/errors.js';
import type { ProgressListener } from '../util/progress.js';
import type { Range } from '../util/range-set.js';
import type { BalanceReport, HostLoad } from './balance.js';
import type {
  CutReport,
  MirrorReport,
  MirrorSurvey,
  OwnHistory,
  SnapshotReport,
  SnapshotSurvey,
  StorageList,
  UpgradeReport,
} from './results.js';
import type { DiskReport, HostRate, Status } from './status.js';

const disk = z.string();
const priority = z.enum(PRIORITIES).optional();
const name = z.string();
const byBalancer = z.boolean().optional();
const disks = z.array(disk);
const vm = z.object({ name, disks });
/** The fields of a cut's steps (see `scheduler/snapshot-groups.ts`). `wish` describes the snapshot to take. */
const cut = { id: z.string(), disks, wish: snapshotRequestSchema };
const newDisk = {
  disk,
  priority,
  datastore: z.string().optional(),
  /** The first of `pools`, for an older sender or agent that knows only one pool. */
  pool: z.string().optional(),
  pools: z.array(z.string()).optional(),
  copies: z.literal([1, 2]).optional(),
};
const command = <Name extends string, Shape extends z.ZodRawShape>(
  called: Name,
  shape: Shape,
): z.ZodObject<{ command: z.ZodLiteral<Name> } & Shape> => z.object({ command: z.literal(called), ...shape });

const requestSchema = z.discriminatedUnion('command', [
  command('identify', {}),
  command('identifyCatalog', {}),
  /** The fields are those of `InventoryScope`. */
  command('status', { disks: disks.optional(), isPatient: z.boolean().optional() }),
  command('listStorage', {}),
  command('drain', { disk }),
  command('create', {
    ...newDisk,
    sizeBytes: z.int().positive(),
    /** The other datastores that the disk spans. */
    others: z.array(name).optional(),
  }),
  command('add', { ...newDisk, image: z.string(), knownRaw: z.boolean() }),
  command('set', {
    disk,
    order: z.enum(DESTAGE_ORDERS).nullish(),
    priority,
    mode: z.enum(MODES).optional(),
    allow: z.array(z.string()).optional(),
    copies: newDisk.copies,
    rewindMs: z.int().nonnegative().optional(),
    labels: z.record(z.string(), z.string().nullable()).optional(),
    /** The disk's VM, with all of that VM's disks. An operator names only the VM, with `setVm`. */
    vm: vm.nullish(),
    vmDisks: vm.optional(),
    /** Keeps the priority from being passed on to the VM's other disks. */
    isAlone: z.boolean().optional(),
  }),
  command('setVm', { disk, vm: z.string().nullable(), priority }),
  command('resize', { disk, sizeBytes: z.int().positive() }),
  command('remove', { disk, deleteImage: z.boolean(), id: z.string().optional() }),
  command('move', { disk, host: z.string(), byBalancer }),
  command('moveImage', {
    disk,
    datastores: z.array(name).min(1),
    /** Moves only the hottest pages that a spanned disk has in the datastore `from`, to the first of `datastores`. */
    shed: z.object({ from: name, isForHeat: z.boolean() }).optional(),
  }),
  command('moveLog', { disk, pools: z.array(name) }),
  command('awaitMove', { disk, datastores: z.array(name).optional(), pools: z.array(name).optional() }),
  command('cancelMove', { disk }),
  command('evacuatePool', { pool: name }),
  command('balance', { isDryRun: z.boolean() }),
  command('evacuate', { host: z.string() }),
  command('removeHost', { host: z.string() }),
  command('upgradeCatalog', { isDryRun: z.boolean() }),
  command('stepDown', {}),
  command('setRate', { datastore: z.string(), bytesPerSecond: z.number().positive().nullable() }),
  command('createSnapshot', { disks, name, datastore: z.string().optional(), atMs: z.int().optional() }),
  command('listSnapshots', { disks }),
  command('deleteSnapshot', { disk, name }),
  command('restoreSnapshot', { disk, name }),
  command('cloneSnapshot', { disk, name, to: disk, datastore: z.string().optional() }),
  command('diffSnapshots', { disk, name, other: name, offset: z.int().nonnegative() }),
  command('createMirror', { disk, name, datastore: z.string().optional() }),
  command('splitMirrors', { disks, name }),
  command('resyncMirror', { disk, name, mayDiscard: z.boolean() }),
  command('deleteMirror', { disk, name }),
  command('listMirrors', { disks }),
  command('surveySnapshots', { disks }),
  command('surveyMirrors', { disks }),
  command('awaitCopy', { disk, name }),
  // Only agents send the rest, to each other.
  command('prepareCut', { disk, wish: snapshotRequestSchema }),
  command('markCut', cut),
  command('storeCut', cut),
  command('settleCut', { id: z.string(), disks, isCommitted: z.boolean() }),
  command('readClock', {}),
  command('countClients', { disk }),
  command('ownHistories', { disks }),
  command('awaitRestore', { disk }),
  command('awaitSwitch', { disk }),
  command('returnCopy', {
    disk,
    id: z.string(),
    image: z.string(),
    source: disk,
    mayDiscard: z.boolean(),
    mostBytes: z.int(),
  }),
  command('forgetHosts', { hosts: z.array(name) }),
  command('ownDisks', {}),
  command('ownRates', {}),
  command('ownLoad', {}),
  /** Asks the coordinator to choose a host for a disk whose first client has just connected. */
  command('welcome', { disk }),
  /** Asks the coordinator for a host that has time to destage for another. */
  command('findHelper', { excluded: z.array(name) }),
  /** Asks a host to carry out one destage round, under the key `loan`, for the disk's owner. */
  command('destageRound', { disk, loan: delegatedRoundSchema }),
  command('release', { disk, to: z.string(), epoch: z.int(), byOperator: z.boolean(), byBalancer }),
  command('prepare', { disk }),
  command('open', { disk }),
]);

export type Request = z.infer<typeof requestSchema>;
export type RequestOf<Name extends Request['command']> = Extract<Request, { command: Name }>;

interface Results {
  /** The agent's cluster, or null for `forebay serve`. */
  identify: string | null;
  /** Tells two clusters of one name apart. */
  identifyCatalog: string;
  status: Status;
  listStorage: StorageList;
  ownDisks: DiskReport[];
  ownRates: (HostRate & { datastore: string })[];
  /** The bytes that were drained. */
  drain: number;
  /** The image's path or URI. */
  create: string;
  add: string;
  remove: string;
  evacuate: { disk: string; host: string }[];
  evacuatePool: { disk: string; pools: string[] }[];
  /** Whether a move was under way. */
  cancelMove: boolean;
  balance: BalanceReport;
  upgradeCatalog: UpgradeReport;
  ownLoad: HostLoad[];
  findHelper: string | null;
  /** The host that stepped down. */
  stepDown: string;
  createSnapshot: CutReport;
  splitMirrors: CutReport;
  listSnapshots: SnapshotReport[];
  listMirrors: MirrorReport[];
  /** The two lists above fail if anything is unreadable. These two give what they could read, and name the rest. */
  surveySnapshots: SnapshotSurvey;
  surveyMirrors: MirrorSurvey;
  /** Whether the snapshot's space is free already. */
  deleteSnapshot: boolean;
  /** The name of the snapshot that undoes the restore. */
  restoreSnapshot: string;
  /** The first ranges that differ, from the offset on. */
  diffSnapshots: Range[];
  /** False, with nothing changed, if the mirror has data of its own and `mayDiscard` is not set. */
  resyncMirror: boolean;
  returnCopy: boolean;
  /** The disk's owner. */
  prepareCut: string;
  storeCut: SnapshotReport[];
  readClock: number;
  countClients: number[];
  ownHistories: OwnHistory[];
}

export type Result<Name> = Name extends keyof Results ? Results[Name] : void;
export type Handlers = {
  [Name in Request['command']]?: (
    request: RequestOf<Name>,
    onProgress: ProgressListener,
  ) => Promise<Result<Name>> | Result<Name>;
};
export type Ask = <Asked extends Request>(
  request: Asked,
  onProgress?: ProgressListener,
) => Promise<Result<Asked['command']>>;

/** Checks a command that came from outside the process, and passes it to its handler. */
export async function dispatch(handlers: Handlers, given: unknown, onProgress: ProgressListener): Promise<unknown> {
  const request = requestSchema.safeParse(given).data;
  if (!request)
    throw new UsageError('the agent does not know this command. Run the same version of Forebay everywhere.');
  const handler = handlers[request.command] as
    ((request: Request, onProgress: ProgressListener) => unknown) | undefined;
  if (!handler)
    throw new UsageError(
      'this command needs forebay agent, but it reached forebay serve. To set an agent up, see docs/cluster.md.',
    );
  return await handler(request, onProgress);
}
