import java.io.FileInputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.SecureRandom;
import java.util.Random;
import java.util.UUID;
import java.util.concurrent.ThreadLocalRandom;

/** The JVM's generators, after a snapshot. */
final class Twins {
    private static final Random RANDOM = new Random();
    private static final SecureRandom SECURE = new SecureRandom();

    private static String numbers(SecureRandom drbg) {
        return "java.util.Random\t" + RANDOM.nextLong()
            + "\nThreadLocalRandom\t" + ThreadLocalRandom.current().nextLong()
            + "\nnew SecureRandom()\t" + SECURE.nextLong()
            + "\nUUID.randomUUID\t" + UUID.randomUUID()
            + "\nDRBG\t" + drbg.nextLong();
    }

    public static void main(String[] arguments) throws Exception {
        SecureRandom drbg = SecureRandom.getInstance("DRBG");
        numbers(drbg);
        String text;
        try (FileInputStream answer = new FileInputStream("/dev/checkpoint")) {
            text = "start\t" + (answer.read() == 'r' ? "restored" : "cold") + "\n" + numbers(drbg);
        }
        drbg.setSeed(SECURE.generateSeed(32));
        RANDOM.setSeed(SECURE.nextLong());
        text += "\nreseeded DRBG\t" + drbg.nextLong() + "\nreseeded Random\t" + RANDOM.nextLong();
        Files.move(Files.writeString(Path.of("/tmp/new"), text), Path.of("/tmp/numbers"));
        Thread.sleep(Long.MAX_VALUE);
    }
}
