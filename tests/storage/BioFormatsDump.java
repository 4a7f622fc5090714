import java.io.PrintStream;
import java.util.zip.CRC32;
import loci.common.DebugTools;
import loci.formats.ImageReader;
import loci.formats.MetadataTools;
import loci.formats.meta.IMetadata;
import ome.units.UNITS;
import ome.units.quantity.Length;
import ome.units.quantity.Time;

/** Prints what Bio-Formats, the reader in Fiji, finds in each file: a line of JSON for each. */
public class BioFormatsDump {
    public static void main(String[] paths) throws Exception {
        DebugTools.setRootLevel("OFF");
        for (String path : paths) {
            IMetadata meta = MetadataTools.createOMEXMLMetadata();
            try (ImageReader reader = new ImageReader()) {
                reader.setMetadataStore(meta);
                reader.setId(path);
                new PrintStream(System.out, true, "UTF-8").println(describe(reader, meta));
            }
        }
    }

    static String describe(ImageReader reader, IMetadata meta) throws Exception {
        var channels = new org.json.JSONArray();
        for (int c = 0; c < meta.getChannelCount(0); c++) {
            var colour = meta.getChannelColor(0, c);
            String rgb = colour == null ? null : String.format("#%06x", colour.getValue() >>> 8);
            channels.put(new Object[] {meta.getChannelName(0, c), rgb});
        }
        var checksums = new org.json.JSONArray();
        for (int t = 0; t < reader.getSizeT(); t++)
            for (int c = 0; c < reader.getSizeC(); c++)
                for (int z = 0; z < reader.getSizeZ(); z++) {
                    CRC32 crc = new CRC32();
                    crc.update(reader.openBytes(reader.getIndex(z, c, t)));
                    checksums.put(crc.getValue());
                }
        var planes = new org.json.JSONArray();
        for (int i = 0; i < meta.getPlaneCount(0); i++)
            planes.put(new Object[] {
                meta.getPlaneTheT(0, i).getValue(), meta.getPlaneTheC(0, i).getValue(),
                meta.getPlaneTheZ(0, i).getValue(), seconds(meta.getPlaneDeltaT(0, i)),
                seconds(meta.getPlaneExposureTime(0, i)), um(meta.getPlanePositionX(0, i)),
                um(meta.getPlanePositionY(0, i)), um(meta.getPlanePositionZ(0, i))});
        var details = new org.json.JSONArray();
        if (meta.getImageAnnotationRefCount(0) > 0)
            for (var pair : meta.getMapAnnotationValue(0))
                details.put(new Object[] {pair.getName(), pair.getValue()});
        boolean hasObjective = meta.getInstrumentCount() > 0;
        return new org.json.JSONObject()
            .put("format", reader.getFormat())
            .put("name", meta.getImageName(0))
            .put("shape", new int[] {reader.getSizeT(), reader.getSizeC(), reader.getSizeZ(),
                reader.getSizeY(), reader.getSizeX()})
            .put("scale_um", new Object[] {um(meta.getPixelsPhysicalSizeZ(0)),
                um(meta.getPixelsPhysicalSizeY(0)), um(meta.getPixelsPhysicalSizeX(0))})
            .put("interval_s", seconds(meta.getPixelsTimeIncrement(0)))
            .put("objective", hasObjective ? meta.getObjectiveModel(0, 0) : null)
            .put("magnification", hasObjective ? meta.getObjectiveNominalMagnification(0, 0) : null)
            .put("channels", channels)
            .put("checksums", checksums)
            .put("planes", planes)
            .put("details", details)
            .toString();
    }

    static Number um(Length length) {
        return length == null ? null : length.value(UNITS.MICROMETER);
    }

    static Number seconds(Time time) {
        return time == null ? null : time.value(UNITS.SECOND);
    }
}
