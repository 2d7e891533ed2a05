/** What an owner asks of the host that holds a replica of its log, and what it is told. `docs/peer-protocol.md` explains each. */
import { z } from 'zod';
import { BLOCK_BYTES } from '../io/files.js';
import { PRIORITIES } from '../rate/priority.js';
import { countSchema as count, idSchema } from '../util/document.js';
import { IoError } from '../util/errors.js';
import { isName } from '../util/names.js';
import { GiB } from '../util/units.js';
import { LARGEST_DATA_BYTES } from './frames.js';
import { epochSchema, fileSchema, segmentSchema } from './names.js';

export const PROTOCOL_VERSION = 1;

/**
 * Segments travel on a connection of their own, so that nothing else waits behind their data. Each file is changed over only one
 * of the two, because requests are kept in order with those of a lost connection only within a channel.
 */
export type Channel = 'control' | 'data';

/** Every version's greeting has this. */
export const versionSchema = z.object({ version: z.int() });
export const greetingSchema = versionSchema.extend({
  catalogId: idSchema,
  /** The host that asks, and the one that it means to ask. */
  from: z.string().refine(isName),
  to: z.string().refine(isName),
  pool: z.string().refine(isName),
  channel: z.enum(['control', 'data']),
});
export type Greeting = z.infer<typeof greetingSchema>;

const blocks = (mostBytes: number): z.ZodInt => z.int().min(0).max(mostBytes).multipleOf(BLOCK_BYTES);
/** No segment comes near this size. */
const position = blocks(GiB);
const length = blocks(LARGEST_DATA_BYTES).min(BLOCK_BYTES);
const handle = count;
const replica = { id: idSchema, logId: idSchema };
const directory = { logId: idSchema, epoch: epochSchema.optional() };
/** The caller's own epoch, once it has one. A change is refused if that epoch is sealed. */
const by = epochSchema.optional();
const bytes = z.number().min(0).max(Number.MAX_SAFE_INTEGER);

const request = <Name extends string, Shape extends z.ZodRawShape>(
  called: Name,
  shape: Shape,
): z.ZodObject<{ op: z.ZodLiteral<Name> } & Shape> => z.object({ op: z.literal(called), ...shape });

export const requestSchema = z.discriminatedUnion('op', [
  request('admit', { bytes, isRenewal: z.boolean() }),
  request('check', {
    ...replica,
    use: z.object({ usedBytes: bytes, heldBytes: bytes, priority: z.enum(PRIORITIES) }).optional(),
  }),
  request('release', replica),
  request('free', { logId: idSchema }),
  request('list', directory),
  request('makeDirectory', { ...directory, by }),
  request('syncDirectory', directory),
  // A file without its epoch must not pass for the whole log.
  request('remove', { ...directory, file: fileSchema.optional(), by }).refine(({ epoch, file }) => !file || !!epoch),
  request('rename', { logId: idSchema, epoch: epochSchema, from: segmentSchema, to: segmentSchema, by }),
  request('open', {
    handle,
    logId: idSchema,
    epoch: epochSchema,
    file: fileSchema,
    mode: z.enum(['read', 'create', 'update', 'fill']),
    by,
  }),
  request('size', { handle }),
  request('read', { handle, position, length }),
  request('write', { handle, position, by }),
  request('zero', { handle, position, length, by }),
  request('allocate', { handle, bytes: position, by }),
  request('sync', { handle }),
  request('close', { handle }),
]);

export type Request = z.infer<typeof requestSchema>;
export type RequestOf<Op extends Request['op']> = Extract<Request, { op: Op }>;

/** The data that a request brings or asks for. */
export function payloadBytes(asked: Request, data: Buffer | undefined): number {
  return asked.op === 'read' ? asked.length : (data?.length ?? 0);
}

export const replySchema = z.object({
  result: z.unknown().optional(),
  /** `code` is the name of an errno, if storage failed. */
  error: z.object({ code: z.string().optional(), message: z.string() }).optional(),
});
export type Reply = z.infer<typeof replySchema>;

/** The results of the requests that have one. */
const resultSchemas = {
  admit: z.object({ id: idSchema, path: z.string() }),
  check: z
    .object({ mostBytes: bytes, keepBytes: bytes, aimBytes: bytes.optional(), poolFullness: bytes.optional() })
    .optional(),
  release: z.boolean(),
  free: bytes,
  list: z.array(z.string()),
  size: count,
  allocate: z.boolean(),
};

export function resultOf<Op extends keyof typeof resultSchemas>(
  op: Op,
  { result }: { readonly result: unknown },
): z.infer<(typeof resultSchemas)[Op]> {
  const parsed = resultSchemas[op].safeParse(result);
  if (!parsed.success) throw new IoError('EPROTO', `a peer's answer to "${op}" is not valid`);
  return parsed.data as z.infer<(typeof resultSchemas)[Op]>;
}
