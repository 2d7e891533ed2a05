/** What a disk's record keeps so that its image can be told from any other that comes to have the same name. */
import { z } from 'zod';

/** By the name of each of the image's parts. */
export const imageIdentitiesSchema = z.record(z.string(), z.string());
