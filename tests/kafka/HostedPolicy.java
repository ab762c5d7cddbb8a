import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** The limits that Confluent Cloud documents, and a ban on segment.ms that we do not foresee. */
public class HostedPolicy implements CreateTopicPolicy {
    public void validate(RequestMetadata request) {
        if (request.topic().startsWith("__")) return;
        request.configs().forEach((name, value) -> {
            boolean refused = switch (name) {
                case "segment.bytes" -> Long.parseLong(value) < 50 << 20;
                case "max.message.bytes" -> Long.parseLong(value) > 8 << 20;
                case "unclean.leader.election.enable", "segment.ms" -> true;
                default -> false;
            };
            if (refused) throw new PolicyViolationException(name + "=" + value + " is not allowed");
        });
    }

    public void configure(Map<String, ?> settings) {}

    public void close() {}
}
