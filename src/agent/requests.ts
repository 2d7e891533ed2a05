/** The commands that an agent takes, from the command line and from other agents. */
import { z } from 'zod';
import { MODES } from '../catalog/record.js';
import type { ProgressListener } from '../cluster/calls.js';
import { DESTAGE_ORDERS } from '../destage/round.js';
import { UsageError } from '../io/errors.js';
import { PRIORITIES } from '../rate/priority.js';
import type { StorageList } from './placement/listing.js';
import type { DiskReport, HostRate, Status } from './status.js';

const disk = z.string();
const priority = z.enum(PRIORITIES).optional();
const place = {
  disk,
  priority,
  datastore: z.string().optional(),
  /** The first of `pools`, for the sake of a sender or an agent that knows only one. */
  pool: z.string().optional(),
  pools: z.array(z.string()).optional(),
  copies: z.literal([1, 2]).optional(),
};
const command = <Name extends string, Shape extends z.ZodRawShape>(
  name: Name,
  shape: Shape,
): z.ZodObject<{ command: z.ZodLiteral<Name> } & Shape> => z.object({ command: z.literal(name), ...shape });

const requestSchema = z.discriminatedUnion('command', [
  command('identify', {}),
  command('status', {}),
  command('listStorage', {}),
  command('drain', { disk }),
  command('create', { ...place, sizeBytes: z.int().positive() }),
  command('add', { ...place, image: z.string(), knownRaw: z.boolean() }),
  command('set', {
    disk,
    order: z.enum(DESTAGE_ORDERS).nullish(),
    priority,
    mode: z.enum(MODES).optional(),
    allow: z.array(z.string()).optional(),
    copies: place.copies,
  }),
  command('resize', { disk, sizeBytes: z.int().positive() }),
  command('remove', { disk, deleteImage: z.boolean(), id: z.string().optional() }),
  command('move', { disk, host: z.string() }),
  command('evacuate', { host: z.string() }),
  command('stepDown', {}),
  command('setRate', { datastore: z.string(), bytesPerSecond: z.number().positive().nullable() }),
  // Between agents only.
  command('ownDisks', {}),
  command('ownRates', {}),
  command('release', { disk, to: z.string(), epoch: z.int(), byOperator: z.boolean() }),
  command('prepare', { disk }),
  command('open', { disk }),
]);

export type Request = z.infer<typeof requestSchema>;
export type RequestOf<Name extends Request['command']> = Extract<Request, { command: Name }>;

interface Results {
  /** The agent's cluster, or null for `forebay serve`. */
  identify: string | null;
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
  /** The host that stepped down. */
  stepDown: string;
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

export async function dispatch(handlers: Handlers, given: unknown, onProgress: ProgressListener): Promise<unknown> {
  const request = requestSchema.safeParse(given).data;
  if (!request)
    throw new UsageError('the agent does not know this command. Run the same version of Forebay everywhere.');
  const handler = handlers[request.command] as
    ((request: Request, onProgress: ProgressListener) => unknown) | undefined;
  if (!handler) throw new UsageError('this command needs forebay agent, and that socket belongs to forebay serve.');
  return await handler(request, onProgress);
}
